"""Exact methods: the dynamic program (DP) of one frame, the optimum, its bound, and feasibility.

`grid.py` lays the states out as an array, and `bellman.py`, with `advantages.py`, takes one step of
the DP on it. `frame/` repeats that step over one frame, and `optimum/` over an infinite horizon.
`bound/` gives a lower bound for systems that are too large for those, and `feasibility/` says
whether the targets can be met. `labelling.py` names the axes of the results for users.
`user_models/` has what the DP and the optimum need if the users have `UserModel`s.

`column_generation.py` is the loop that mixes policies, which the optimum, the bound and the
feasibility test share.
"""
