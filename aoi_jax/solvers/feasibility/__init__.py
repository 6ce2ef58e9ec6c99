"""Whether any policy can meet the throughput targets, and keep the limits on costs.

`verdict.py` finds the headroom, and `workload.py` has quick bounds for systems of any size.
`limits.py` says whether the limits on mean costs can be kept.
"""
