"""Run jobs on this machine or on a cluster, and report their progress.

workers.py        `Machine` is what the user asked for, and `Workers` is a pool that runs jobs.
devices.py        Makes pools of this machine's CPU cores and GPUs.
host.py           Finds the cores and memory that a container or a batch system allows.
cluster.py        Makes a pool of a dask.distributed cluster's workers.
execute.py        Hands jobs to their pools, and collects the results.
progress.py       Shows progress and warnings.
compile_cache.py  Turns on JAX's disk cache of compiled code, for the command only.
"""
