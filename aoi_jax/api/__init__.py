"""The functions that users call from Python. Import them from `aoi_jax`, and not from here.

Each one checks its arguments (see `arguments.py`), hands the work to the other folders, and labels
the result with the users' names.

`running.py` has `run`; `optima.py` has `optimum`, `frontier` and `theorem2`; and `decisions.py` has
`solve_frame` and `action_table`. Each other file has the function that its name suggests.
"""
