"""Exact methods: the dynamic program (DP) of one frame, the optimum, its bound, and feasibility.

`grid.py` lays the states out as an array, and `joint_mdp.py` puts the users' tables in the form
that the DP takes. `bellman.py`, with `advantages.py`, takes one step of the DP. `frame/` repeats
that step over one frame, and `optimum/` over an infinite horizon. `bound/` gives a lower bound for
systems that are too large for those, and `feasibility/` says whether the constraints can be met.
`labelling.py` names the axes of the results for users.

Several of those share the rest. `column_generation.py` is the loop that mixes policies,
`matrices.py` has a user's transitions as sparse matrices, `end_components.py` bounds a cost that
depends on where a run ends up, and `cost_caps.py` deals with huge costs.

A solver raises `NotConverged` if it fails. Where several solves run together, each gives a
`result.Result`, which says whether it did.
"""
