"""The keys that a config may hold, and how each is checked. Nothing here imports JAX."""
