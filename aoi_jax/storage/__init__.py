"""The output folder, and every place where finished work is kept for reuse.

There is one rule for keys: **a result is keyed by the code and the data that computed it.** So a
change to either gives a new key, and nothing that is kept ever has to be invalidated.

There are four kinds of cache:

- A `Memo` keeps a few results in memory, such as solutions and compiled kernels, so that the rows
  and threads of one process share them.
- The disk cache keeps small results that are slow to compute, such as pfDPP's tables, in the user's
  cache folder. Only the command turns it on. It serves any output folder, and it can be deleted at
  any time.
- The store keeps a sweep's finished work inside its output folder, so that an interrupted or
  extended sweep resumes. Nothing in it is ever deleted.
- JAX's own compilation cache keeps the programs that XLA has compiled, in the user's cache folder.
  JAX makes its keys. The command turns it on, in `sweep/execution/compile_cache.py`.

The files:
    keys.py            Hashes code and data into keys.
    source_version.py  Finds out which source code is running.
    memo.py            The cache in memory.
    disk_cache.py      The disk cache.
    store.py           The store.
    records.py         The file format of the store and the disk cache.
    folder.py          Locks the output folder, and writes to it safely.
"""
