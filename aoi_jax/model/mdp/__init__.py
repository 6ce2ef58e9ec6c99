"""From a `UserModel` to the arrays and functions that the simulator and the solvers use.

| File | Job |
|---|---|
| `description` | Asks a model everything about one state |
| `program` | Traces that once, so that the code which runs is the code in the result's key |
| `group` | Steps the users of one program together, for rollouts |
| `grouping` | Stacks the users of a config into those groups |
| `tables` | The same program on every state, for the solvers |
"""
