from aoi_jax.sweep.cli import main

if __name__ == "__main__":
    main()
