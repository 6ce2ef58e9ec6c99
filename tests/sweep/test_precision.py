"""`precision`: a row runs until its interval is narrow enough."""

import pytest
import xarray as xr

import aoi_jax
from aoi_jax.sweep import tries
from tests.systems import aoi, config, deadline, run_and_warnings

SETTINGS = config(4, 8, aoi(0.9, 0.6), deadline(3, 2, 0.8, 0.5), policies="psdpp", replicas=8)
SETTINGS |= {"V": 2, "precision": 0.001, "slots": 10**7, "warmup": "auto"}


def test_a_row_stops_soon_after_it_has_its_precision():
    rows = aoi_jax.summary(aoi_jax.run(SETTINGS | {"sweep": {"precision": [0.003, 0.0003]}}))
    assert (rows["aoi_ci95"] <= rows["precision"] * rows["aoi"]).all()
    assert rows["aoi_ci95"][1] > 0.25 * 0.0003 * rows["aoi"][1]
    assert rows["slots_run"][0] < rows["slots_run"][1] < SETTINGS["slots"]
    assert (rows["status"] == "ok").all()


@pytest.mark.parametrize("warmup", ["auto", 100])
def test_the_result_is_the_row_with_those_slots_and_that_warmup(warmup):
    found = aoi_jax.run(SETTINGS | {"warmup": warmup})
    assert warmup in ("auto", found["warmup_slots"])
    span = {"slots": int(found["slots_run"].item()), "warmup": int(found["warmup_slots"].item())}
    fixed = aoi_jax.run(SETTINGS | span | {"precision": None, "optimum": True})
    xr.testing.assert_equal(found["aoi"], fixed["aoi"])


def test_neighbours_devices_and_interruptions_change_nothing(tmp_path, monkeypatch):
    alone = aoi_jax.run(SETTINGS, devices=1)

    def interrupt(study):
        raise KeyboardInterrupt

    sweep = SETTINGS | {"sweep": {"V": [0.5, 2, 9]}}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tries, "replace_by_next_tries", interrupt)
        aoi_jax.run(sweep, out=tmp_path, plots=False)
    resumed = aoi_jax.run(sweep, out=tmp_path, plots=False, devices=2).sel(V=2, drop=True)
    for name in "aoi", "slots_run", "throughput":
        xr.testing.assert_equal(resumed[name], alone[name])


def test_slots_is_the_most_and_a_warning_says_how_many_are_needed():
    results, messages = run_and_warnings(SETTINGS | {"precision": 1e-5, "slots": 20_000})
    assert results["slots_run"] == 20_000
    assert any("precision not reached" in text and "less precision" in text for text in messages)
    _, messages = run_and_warnings(SETTINGS | {"precision": 1e-4, "slots": 20_000})
    assert any("precision not reached" in text and "Raise slots to" in text for text in messages)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"replicas": 2}, "needs at least 8 replicas"), ({"precision": 5}, "out of range")],
)
def test_bad_input(keys, words):
    with pytest.raises(aoi_jax.InputError, match=f"precision: .*{words}"):
        aoi_jax.run(SETTINGS | keys)
