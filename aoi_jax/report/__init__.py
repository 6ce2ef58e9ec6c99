"""From a dataset to tables and figures. Nothing here imports JAX."""
