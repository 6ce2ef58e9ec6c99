"""Find the mistakes in a researcher's own `UserModel`, as its system is built.

| File | Finds |
|---|---|
| `guard` | Errors in a method, and returns of the wrong form |
| `code_checks` | Misspelt methods, random numbers, and calls back into Python |
| `faults` | Wrong numbers in one state, such as probabilities that do not sum to 1 |
| `reachable` | A state with such a fault that a run can reach |
"""
