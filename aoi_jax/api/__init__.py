"""The functions that users call from Python. Import them from `aoi_jax`, and not from here.

Each one checks its arguments (see `arguments.py`), hands the work to the other folders, and labels
the result with the users' names.
"""
