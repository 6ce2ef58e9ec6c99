"""What a release stored must open in every later one. Never regenerate `stored/`; add a version."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.storage import keys
from aoi_jax.sweep import jobs
from tests.pinned import V1
from tests.systems import read_csv


def saved_summary():
    return read_csv(V1 / "run/summary.csv")


def test_results_open_whole():
    results = aoi_jax.load_results(V1 / "run")
    pd.testing.assert_frame_equal(
        aoi_jax.summary(results)[saved_summary().columns], saved_summary()
    )
    assert set(aoi_jax.plot(results)) >= {
        "aoi",
        "convergence",
        "age_distribution",
        "schedule",
        "frontier",
        "decisions",
    }


def assert_as_saved(today, then, **tolerance):
    """But for the lower bound, which a release may tighten."""
    assert today["aoi_lower_bound"].between(then["aoi_lower_bound"], then["aoi_optimal"]).all()
    then = then.drop(columns="aoi_lower_bound")
    pd.testing.assert_frame_equal(today[then.columns], then, **tolerance)


def resumed(sample, tmp_path, monkeypatch):
    shutil.copytree(sample / "run", tmp_path / "run")
    monkeypatch.setattr(keys, "NUMERICS_VERSION", 1)
    solves = "solve_optima", "solve_delivered", "solve_frontier", "judge_feasibility"
    for name in ("simulate_chunk", "train", *solves):
        monkeypatch.setattr(jobs, name, lambda *_, name=name: pytest.fail(f"{name} ran again"))
    results = aoi_jax.run(sample / "config.yaml", out=tmp_path / "run", plots=False)
    assert_as_saved(aoi_jax.summary(results), read_csv(sample / "run/summary.csv"))
    return results


def test_a_run_of_version_2_resumes_without_computing(tmp_path, monkeypatch):
    results = resumed(V1.parent / "v2", tmp_path, monkeypatch)
    assert results["warmup_slots"] > 0
    assert results["device"] == "cpu"


def test_a_run_with_features_resumes_without_computing(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "solve_bounds", lambda *_: pytest.fail("a bound was solved again"))
    sample = V1.parent / "v2" / "features"
    results, then = resumed(sample, tmp_path, monkeypatch), aoi_jax.load_results(sample / "run")
    # These are worked out anew, and the last digits of a t quantile depend on SciPy's release.
    intervals = ["gap_ci95", "gap_at_most_ci95"]
    xr.testing.assert_allclose(results[intervals], then[intervals], rtol=1e-8, atol=0)
    xr.testing.assert_equal(results[list(then)].drop_vars(intervals), then.drop_vars(intervals))


def test_a_run_of_version_1_resumes_without_computing(tmp_path, monkeypatch):
    with pytest.warns(aoi_jax.SweepWarning, match="2 rows were stored by version 0.1.0"):
        results = resumed(V1, tmp_path, monkeypatch)
    assert results["settled"].isnull().all()
    assert (results["device"] == "unknown").all()  # not whatever resumed them
    assert json.loads(results.attrs["versions"])["aoi_jax"] == "0.1.0"


def test_the_numerics_are_those_of_their_version():
    """If this fails on purpose, raise NUMERICS_VERSION, so that no stored row is served stale."""
    given = aoi_jax.load_config(
        V1 / "config.yaml", {"policies": "psdpp", "frontier": False, "decisions": False}
    )
    today, then = aoi_jax.summary(aoi_jax.run(given)), saved_summary().head(1)
    assert aoi_jax.load_results(V1 / "run").attrs["numerics_version"] == keys.NUMERICS_VERSION
    assert_as_saved(today, then, atol=1e-6)


def test_a_trained_policy_decides_as_it_did():
    results = aoi_jax.load_results(V1 / "run").sel(policy="learned")
    Z = dict(zip(["voice", "video"], results["backlog"].mean("replica").values, strict=True))
    table = aoi_jax.action_table(
        V1 / "config.yaml", {"name": "learned", "file": V1 / "run/learned.npz"}, Z=Z
    )
    np.testing.assert_array_equal(table, results["decisions"])


def test_results_of_a_later_release_are_refused(tmp_path):
    xr.load_dataset(V1 / "run/results.nc").assign_attrs(format_version=99).to_netcdf(
        tmp_path / "results.nc"
    )
    with pytest.raises(aoi_jax.InputError, match="newer aoi_jax"):
        aoi_jax.load_results(tmp_path)
