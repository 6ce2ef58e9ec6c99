"""A repeated command is answered from its last run, but only if nothing has changed."""

import shutil

import aoi_jax
from aoi_jax.sweep import runner
from aoi_jax.sweep.cli import command
from tests.systems import small, write


def test_a_repeated_command_answers_from_its_last_run(tmp_path, capsys, monkeypatch):
    path, out, runs = write(tmp_path / "my.yaml", small(V=100)), tmp_path / "out", []
    run_sweep = runner.run_sweep
    monkeypatch.setattr(runner, "run_sweep", lambda *own: runs.append(own) or run_sweep(*own))

    def runs_again(*more):
        before = len(runs)
        assert command([str(path), "--out", str(out), "--no-plots", *more]) == 0
        return len(runs) > before

    assert runs_again()
    first = capsys.readouterr()
    assert not runs_again()
    second = capsys.readouterr()
    assert second.out == first.out
    assert "warning: unmet" in second.err
    for change in (
        lambda: (out / "summary.csv").unlink(),
        lambda: shutil.rmtree(out / ".aoi_jax/store"),
        lambda: write(path, small(V=1)),
        lambda: aoi_jax.run(small(V=2), out=out, plots=False),
        lambda: (out / ".aoi_jax/last_run.json").write_text("{"),
    ):
        runs_again()
        assert not runs_again()
        change()
        assert runs_again()
    assert runs_again("--set", "seed=1")
