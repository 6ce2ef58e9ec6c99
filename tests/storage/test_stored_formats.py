"""What a release has stored must open and resume in every later release.

Never regenerate the samples in `tests/stored/`. When a format changes, add a new version there.
"""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.storage import keys, records
from aoi_jax.sweep import jobs
from tests.pinned import V1
from tests.systems import read_csv


def saved_summary():
    return read_csv(V1 / "run/summary.csv")


def test_stored_results_give_their_summary_and_figures():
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


def assert_as_saved(current, saved, **tolerance):
    """Compare two summaries. Only the lower bound may differ, because a release may tighten it."""
    assert current["aoi_lower_bound"].between(saved["aoi_lower_bound"], saved["aoi_optimal"]).all()
    saved = saved.drop(columns="aoi_lower_bound")
    pd.testing.assert_frame_equal(current[saved.columns], saved, **tolerance)


def resume_without_computing(sample, tmp_path, monkeypatch):
    """Run a sample's config on a copy of its folder, and fail if any of its work is done again."""
    shutil.copytree(sample / "run", tmp_path / "run")
    monkeypatch.setattr(keys, "NUMERICS_VERSION", 1)
    solves = "solve_optima", "solve_delivered_optima", "solve_frontier", "judge_feasibility"
    for name in ("simulate_chunk", "train", *solves):
        monkeypatch.setattr(jobs, name, lambda *_, name=name: pytest.fail(f"{name} ran again"))
    results = aoi_jax.run(sample / "config.yaml", out=tmp_path / "run", plots=False)
    assert_as_saved(aoi_jax.summary(results), read_csv(sample / "run/summary.csv"))
    return results


def test_a_run_of_version_2_resumes_without_computing(tmp_path, monkeypatch):
    results = resume_without_computing(V1.parent / "v2", tmp_path, monkeypatch)
    assert results["warmup_slots"] > 0
    assert results["device"] == "cpu"


def test_a_run_with_features_resumes_without_computing(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "solve_bounds", lambda *_: pytest.fail("a bound was solved again"))
    sample = V1.parent / "v2" / "features"
    results = resume_without_computing(sample, tmp_path, monkeypatch)
    saved = aoi_jax.load_results(sample / "run")
    # These are worked out anew, and the last digits of a t quantile depend on SciPy's release.
    intervals = ["gap_ci95", "gap_at_most_ci95"]
    xr.testing.assert_allclose(results[intervals], saved[intervals], rtol=1e-8, atol=0)
    xr.testing.assert_equal(results[list(saved)].drop_vars(intervals), saved.drop_vars(intervals))


def test_a_run_of_version_1_resumes_without_computing(tmp_path, monkeypatch):
    with pytest.warns(aoi_jax.SweepWarning, match="2 rows that version 0.1.0 stored"):
        results = resume_without_computing(V1, tmp_path, monkeypatch)
    assert results["settled"].isnull().all()
    # These records name no device, and the one that resumed them must not be reported instead.
    assert (results["device"] == "unknown").all()
    assert json.loads(results.attrs["versions"])["aoi_jax"] == "0.1.0"


def test_the_numerics_are_those_of_their_version():
    """If results are meant to change, raise NUMERICS_VERSION, so that old rows are not reused."""
    config = aoi_jax.load_config(
        V1 / "config.yaml", {"policies": "psdpp", "frontier": False, "decisions": False}
    )
    current = aoi_jax.summary(aoi_jax.run(config))
    saved = saved_summary().head(1)
    assert aoi_jax.load_results(V1 / "run").attrs["numerics_version"] == keys.NUMERICS_VERSION
    assert_as_saved(current, saved, atol=1e-6)


def test_a_trained_policy_decides_as_it_did():
    results = aoi_jax.load_results(V1 / "run").sel(policy="learned")
    Z = dict(zip(["voice", "video"], results["backlog"].mean("replica").values, strict=True))
    table = aoi_jax.action_table(
        V1 / "config.yaml", {"name": "learned", "file": V1 / "run/learned.npz"}, Z=Z
    )
    np.testing.assert_array_equal(table, results["decisions"])


def test_results_of_a_later_release_are_refused(tmp_path):
    results = xr.load_dataset(V1 / "run/results.nc")
    results.assign_attrs(format_version=99).to_netcdf(tmp_path / "results.nc")
    with pytest.raises(aoi_jax.InputError, match="newer aoi_jax"):
        aoi_jax.load_results(tmp_path)


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
def test_a_zipped_key_with_a_space_stays_a_coordinate(tmp_path):
    users = {"my sensor": {"kind": "aoi", "channel": {"p": 0.5}}}
    sweep = {"zip": {"seed": [1, 2], "users.my sensor.weight": [1, 2]}}
    config = {"max_age": 5, "users": users, "sweep": sweep, "policies": "psdpp", "slots": 10}
    results = aoi_jax.run(config, out=tmp_path, plots=False)
    assert aoi_jax.load_results(tmp_path).equals(results)


def test_a_large_record_is_compressed_and_opens_unchanged():
    histogram = np.eye(2000)
    content = records.encode({"age_histogram": histogram}, version=2)
    assert len(content) < histogram.nbytes / 100
    np.testing.assert_array_equal(records.decode(content)[0]["age_histogram"], histogram)
