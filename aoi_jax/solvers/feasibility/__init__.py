"""Whether any policy can meet the throughput targets.

`verdict.py` finds the headroom, and `workload.py` has quick bounds for systems of any size.
"""
