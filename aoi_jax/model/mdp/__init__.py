"""From a `UserModel` to the arrays and functions that the simulator and the solvers use.

| File | Job |
|---|---|
| `description` | Asks a model everything about one state |
| `program` | Traces that once, so that the code which runs is the code in the result's key |
| `groups` | Stacks the users who have the same program |
| `source` | Steps stacked users of one program, for rollouts |
| `tables` | The same program on every state, for the solvers |
"""
