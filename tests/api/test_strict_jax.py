"""The checks that users turn on for their own JAX code must not break ours."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.systems import ALL_AT_ONCE, small

EVERYTHING = """
import sys, aoi_jax
from tests.own_policies import ReadsGlobal

given, with_features = map(eval, sys.argv[1:])
learned = {"name": "learned", "steps": 2, "width": 2}
policies = ["pfdpp", "lagrangian", "whittle_exact", "optimal", learned, ReadsGlobal()]
aoi_jax.run(given | {"optimum": True, "decisions": True}, policies=policies)
aoi_jax.run(with_features, policies=["psdpp", "whittle"], backend="xla")
aoi_jax.optimum(given), aoi_jax.frontier(given, points=2), aoi_jax.theorem2(given)
aoi_jax.solve_frame(given, Z=1), aoi_jax.action_table(given, "psdpp", Z=1)
aoi_jax.trace(given, "psdpp")
env = aoi_jax.make_env(with_features, num_envs=2)
env.reset(), env.step(env.action_space.sample())
import jax
assert jax.config.jax_numpy_rank_promotion == "raise"
"""


@pytest.mark.slow
def test_every_function_runs_under_strict_checks():
    options = {
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "JAX_NUMPY_DTYPE_PROMOTION": "strict",
        "JAX_TRANSFER_GUARD": "disallow",
        "JAX_DEBUG_NANS": "true",
        "JAX_DEBUG_INFS": "true",
    }
    done = subprocess.run(
        [sys.executable, "-c", EVERYTHING, repr(small()), repr(ALL_AT_ONCE | {"slots": 60})],
        env=os.environ | options,
        cwd=str(Path(__file__).parents[2]),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
