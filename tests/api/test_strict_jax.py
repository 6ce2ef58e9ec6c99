"""aoi_jax must work under the strict checks that users turn on for their own JAX code."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.systems import ALL_AT_ONCE, small

# The checks are set by environment variables, so this runs in a process of its own.
CALL_EVERY_FUNCTION = """
import sys, aoi_jax
from tests.own_policies import ReadsGlobal

basic, with_features = map(eval, sys.argv[1:])
learned = {"name": "learned", "steps": 2, "width": 2}
policies = ["pfdpp", "lagrangian", "whittle_exact", "optimal", learned, ReadsGlobal()]
aoi_jax.run(basic | {"optimum": True, "decisions": True}, policies=policies)
aoi_jax.run(with_features, policies=["psdpp", "whittle"], backend="xla")
aoi_jax.optimum(basic)
aoi_jax.frontier(basic, points=2)
aoi_jax.theorem2(basic)
aoi_jax.solve_frame(basic, Z=1)
aoi_jax.action_table(basic, "psdpp", Z=1)
aoi_jax.trace(basic, "psdpp")
env = aoi_jax.make_env(with_features, num_envs=2)
env.reset()
env.step(env.action_space.sample())
import jax
assert jax.config.jax_numpy_rank_promotion == "raise", "the check must be on again afterwards"
"""


@pytest.mark.slow
def test_every_function_runs_under_strict_checks():
    strict_checks = {
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "JAX_NUMPY_DTYPE_PROMOTION": "strict",
        "JAX_TRANSFER_GUARD": "disallow",
        "JAX_DEBUG_NANS": "true",
        "JAX_DEBUG_INFS": "true",
    }
    configs = [repr(small()), repr(ALL_AT_ONCE | {"slots": 60})]
    process = subprocess.run(
        [sys.executable, "-c", CALL_EVERY_FUNCTION, *configs],
        env=os.environ | strict_checks,
        cwd=str(Path(__file__).parents[2]),
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
