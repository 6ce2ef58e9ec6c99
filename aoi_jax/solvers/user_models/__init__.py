"""What the exact solvers need for a system of user models.

`tabulated.py` writes each user's MDP out as arrays, and `backup.py` takes the Bellman backup's
expectation with them. The long-run optimum needs three more things. `reachability.py` finds the
states that a run can reach, `chain.py` holds the transitions among those as sparse matrices, and
`end_components.py` bounds the optimum if the long-run cost depends on where a run ends up.
"""
