"""Find the mistakes that a researcher's own policy and own model can both have.

| File | Job |
|---|---|
| `operations` | Lists the operations of a trace, with the lines of code that they come from |
| `stray_indices` | Runs a trace, and marks the results that depend on an index past an end |
| `marks` | How each operation passes such marks on |
| `named_values` | Lists the constants, globals and fields that a method's code names |
| `outside_draws` | Finds draws with NumPy or `random`, which a trace would freeze |
"""
