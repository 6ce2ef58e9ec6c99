"""Each policy at its best V."""

import numpy as np
import pandas as pd
import pytest

import aoi_jax
from aoi_jax.sweep.cli import command
from tests.systems import read_csv, small, write_config

SWEEP = {"users.b.target": [1.5, 1.8, 2.9], "V": [0.01, 0.3, 1, 300]}
CONFIG = small(policies=["psdpp", "debt_first"], slots=8000, replicas=8, sweep=SWEEP, best="V")


@pytest.mark.slow
def test_the_command_writes_prints_and_draws_the_best_rows(tmp_path, capsys):
    path = write_config(tmp_path / "my.yaml", CONFIG | {"plots": {"figures": "best"}})
    assert command([str(path), "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    results = aoi_jax.load_results(tmp_path)
    best = read_csv(tmp_path / "best.csv")
    rows = aoi_jax.summary(results)
    qualifying = rows[(rows["status"] == "ok") & rows["settled"].ne(False)]
    expected = qualifying.loc[
        qualifying.groupby(["users.b.target", "policy"], sort=False)["aoi"].idxmin()
    ]
    expected = expected.sort_values(["users.b.target", "policy"], ascending=[True, False])
    assert rows["aoi"].min() < expected["aoi"].min()  # a row that misses its target looks better
    # The first four rows are the two policies at the two feasible targets. debt_first ignores V.
    assert best["aoi"][:4].tolist() == expected["aoi"].tolist()
    np.testing.assert_array_equal(best["V"][:4], expected["V"].where(expected["policy"] == "psdpp"))
    assert best[["V", "status", "aoi"]][4:].isna().all(axis=None)
    assert "Each policy at its best V" in printed.out
    assert "best V: no row is ok and settled for psdpp at users.b.target=2.9" in printed.err
    assert "end of the grid" not in printed.err
    pd.testing.assert_series_equal(aoi_jax.best(results)["aoi"], best["aoi"])
    curve = aoi_jax.plot(results)["best"].axes[0].lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), best["aoi"][::2])
    assert (tmp_path / "best.pdf").exists()

    with pytest.warns(
        aoi_jax.SweepWarning, match="end of the grid. Add higher values than 0.3 for ps"
    ):
        aoi_jax.best(results.isel({"V": [0, 1], "users.b.target": 0}))


@pytest.mark.parametrize(("key", "message"), [("discount", "is not swept"), ("seed", "Write V")])
def test_a_key_that_is_not_swept_or_cannot_be_tuned_is_refused(key, message):
    with pytest.raises(aoi_jax.InputError, match=f"best: .*{message}"):
        aoi_jax.load_config(CONFIG | {"best": key})
