"""A constraint that no policy can break leaves the policies and their results as they are."""

import numpy as np
import pandas as pd
import pytest

import aoi_jax
from tests.systems import SCHEDULER_NAMES, aoi, config, deadline, run_and_warnings, slow

POLICIES = [name for name in SCHEDULER_NAMES if name != "learned"]


def system(sensor_keys=(), **keys):
    users = aoi(0.9, 0.6, **dict(sensor_keys)), deadline(2, 1.2, 0.8)
    return config(4, 20, *users, slots=400, warmup=0, replicas=2, **keys)


@pytest.mark.parametrize("policies", [["max_weight"], slow(POLICIES)])
@pytest.mark.parametrize(
    "changed", [system({"aoi_limit": 1e9}), slow(system({"budget": 5})), slow(system(budget=5))]
)
def test_the_summary_is_the_same(changed, policies):
    plain, with_key = (
        aoi_jax.summary(run_and_warnings(settings | {"policies": policies})[0])
        for settings in (system(), changed)
    )
    pd.testing.assert_frame_equal(with_key, plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "values", "column"),
    [("aoi_limit", [2.5, 1e9], "aoi.a"), ("budget", [0.7, 9], "attempts.a")],
)
def test_a_sweep_in_which_the_constraint_binds_only_at_some_points(key, values, column, tmp_path):
    settings = system({key: 1}, policies="psdpp", optimum=True, sweep={f"users.a.{key}": values})
    rows = aoi_jax.summary(run_and_warnings(settings, out=tmp_path)[0])
    plain = aoi_jax.summary(run_and_warnings(system(policies="psdpp"))[0])
    assert rows["aoi_time_average"].iloc[1] == plain["aoi"].item()
    assert np.isfinite(rows[column]).all()
    assert (tmp_path / "aoi.pdf").exists()
