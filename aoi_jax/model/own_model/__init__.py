"""Find the mistakes in a researcher's own `UserModel`, as its system is built or runs.

| File | Finds |
|---|---|
| `guard` | Errors in a method, and returns of the wrong form |
| `action_names` | A test of the action against a misspelt name |
| `code_checks` | Misspelt methods, random numbers, and calls back into Python |
| `faults` | Wrong numbers in one state, such as probabilities that do not sum to 1 |
| `reachable` | A state with such a fault that a run can reach |
| `run_check` | Such a state as a run meets it, if the model is too large for that search |
| `solver_check` | Such a state of that large model, before a solver uses its tables |
"""
