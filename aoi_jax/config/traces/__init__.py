"""Measured channels: a *trace* is a link's success or loss in each of many slots.

| File | Job |
|---|---|
| `parsing` | Reads the successes and losses from a text file or an array |
| `fitting` | Fits a Markov chain to them, which policies and solvers use in the trace's place |
| `loading` | Finds the files that a config names, and reads and fits each one once |
"""
