"""Measured channels: a *trace* is a link's success or loss in each of many slots.

| File | Job |
|---|---|
| `parsing` | Finds the trace's column in a text file |
| `columns` | Turns that column, or an array, into successes and losses |
| `sequence_numbers` | Does so for a list of the packets that arrived |
| `fitting` | Fits a Markov chain to them, which policies and solvers use in the trace's place |
| `loading` | Finds the files that a config names, and reads and fits each one once |
"""
