"""Finite-horizon dynamic programming over one frame, which is what pfDPP needs.

`induction.py` solves a frame at given values of V and Z. With at most one virtual queue,
`switches.py` solves it for every ratio Z/V at once, and `table.py` stores that solution in a form
that is quick to read.
"""
