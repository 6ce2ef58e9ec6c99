"""Check that the contenders agree, time them, and print a Markdown table."""

import argparse
import importlib
import os
import platform
import warnings

import jax

from aoi_jax.errors import InputError, SweepWarning
from benchmarks.measure import CORES

BENCHMARKS = {
    "frames": ("lanes", "small", "million"),
    "rollouts": ("cold", "pfdpp", "psdpp", "backends"),
    "optimum": ("optimum",),
    "long_run": ("long_run",),
    "release": ("crowds", "new_shape", "peak_memory"),
    "waits": ("fig2", "waits", "methods"),
    "relaxation": ("certificate", "random_systems", "threshold_costs"),
    "targets": ("targets",),
    "scaling": ("cores", "tenfold", "first_try", "many_points"),
    "memory": ("memory",),
    "roofline": ("roofline",),
    "complexity": ("sizes", "users"),
    "gpu": ("gpu",),
    "launches": ("launches",),
}


def main() -> None:
    homes = {name: module for module, names in BENCHMARKS.items() for name in names}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"any of {', '.join(homes)} (default: those for CPUs)",
    )
    names = parser.parse_args().names or [name for name in homes if name not in ("gpu", "launches")]
    if unknown := set(names) - set(homes):
        parser.error(f"no benchmark is called {unknown.pop()}")
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # the GPU compiler says often that it has no GPU
    warnings.simplefilter("ignore", SweepWarning)
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {len(CORES)} cores\n")
    if names != ["launches"]:
        print("| Work | aoi_jax | Peer | Ratio | Target | Notes |\n|---|---|---|---|---|---|")
    for name in names:
        try:
            for result in (
                getattr(importlib.import_module(f"benchmarks.{homes[name]}"), name)() or ()
            ):
                print(
                    "|",
                    " | ".join((*result[:3], f"{result.ratio:.3g}", *result[4:])),
                    "|",
                    flush=True,
                )
        except ModuleNotFoundError as error:
            parser.exit(2, f"{error.name} is missing. Install the peers: pip install '.[bench]'\n")
        except InputError as error:
            parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
