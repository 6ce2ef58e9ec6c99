"""Benchmarks of speed and memory. Run them with `python -m benchmarks`.

Most compare aoi_jax with a peer, which is another program that does the same work. Both are
measured in the same run, and the result is their ratio, which depends less on the machine than
either measurement does. The `peer_*` modules hold the peers that were written for this purpose.
"""
