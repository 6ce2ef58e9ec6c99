"""The public functions. Import them from `aoi_jax`."""
