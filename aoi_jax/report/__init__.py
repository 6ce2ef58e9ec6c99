"""Turn a sweep's results into tables and figures. Nothing here imports JAX.

The results are an xarray dataset. A *point* is one setting of the swept keys, and a *row* is one
policy at one point. Points may differ in their users, ages or replicas, and NaN pads the smaller.

| Module | Job |
|---|---|
| `netcdf` | Writes and opens `results.nc`, and reads the dataset's attributes |
| `table`, `metrics` | The summary table, and the functions that compute its columns |
| `best` | Each policy at its best V |
| `terminal`, `terminal_layout` | The short table that the command prints; fitting it into a line |
| `gaps`, `notes`, `tails` | Which gaps to show; notes on the optimum; tails with few events |
| `confidence` | Confidence intervals over replicas |
| `constraints` | Targets and budgets in one form, for tables and figures |
| `figures` | The figures, with a module for each |
| `figure_process`, `fonts` | Draw the figures in a second process; warn of letters the font lacks |
"""
