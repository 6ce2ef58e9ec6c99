"""No run destroys an earlier output. What it replaces or removes moves to `previous/DATE-TIME/`."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys

import pytest

import aoi_jax
from aoi_jax.storage.folder import open_folder
from aoi_jax.sweep.cli import command
from tests.systems import run_and_warnings, run_command, small, write_config

ONE_FIGURE = {"plots": {"figures": ["aoi"]}}


def outputs(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def previous(folder):
    """Return the outputs in each folder of `previous/`, the earliest first."""
    return [outputs(path) for path in sorted(folder.glob("previous/*"))]


def moves(run_config, out, **options):
    _, messages = run_and_warnings(run_config, out=out, **options)
    return [message for message in messages if message.startswith("moved")]


def test_a_quick_run_keeps_all_outputs_of_a_long_one(tmp_path):
    assert not moves(small(best="V", sweep={"V": [1, 2]}, **ONE_FIGURE), tmp_path)
    long_run = outputs(tmp_path)
    assert set(long_run) == {"summary.csv", "results.nc", "best.csv", "aoi.png", "aoi.pdf"}
    (line,) = moves(small(slots=40), tmp_path, plots=False)
    (kept_in,) = tmp_path.glob("previous/*")
    assert str(kept_in) in line
    assert outputs(kept_in) == long_run
    assert set(outputs(tmp_path)) == {"summary.csv", "results.nc"}
    # What was kept is an output folder in its own right.
    assert aoi_jax.load_results(kept_in).sizes["V"] == 2
    assert command([str(kept_in), "--redraw", "--set", "plots.width=5"]) == 0


def test_runs_within_one_second_each_keep_their_own_folder(tmp_path):
    with open_folder(tmp_path, warn=lambda message: None) as folder:
        for number in range(4):
            folder.publish({"summary.csv": b"%d" % number})
    assert [files["summary.csv"] for files in previous(tmp_path)] == [b"0", b"1", b"2"]


@pytest.mark.slow
def test_a_rerun_keeps_figures_that_were_redrawn(tmp_path, capsys):
    aoi_jax.run(small(**ONE_FIGURE), out=tmp_path)
    first = outputs(tmp_path)
    assert command([str(tmp_path), "--redraw", "--set", "plots.width=5"]) == 0
    assert "moved the earlier aoi.png, aoi.pdf" in capsys.readouterr().err
    redrawn = outputs(tmp_path)
    assert moves(small(**ONE_FIGURE), tmp_path)
    assert outputs(tmp_path) == first
    assert [files["aoi.pdf"] for files in previous(tmp_path)] == [
        first["aoi.pdf"],
        redrawn["aoi.pdf"],
    ]


@pytest.mark.slow
def test_an_unchanged_rerun_moves_nothing_and_a_new_training_keeps_the_old_one(tmp_path):
    learned = {"name": "learned", "steps": 5, "width": 2}
    run_config = small(policies=[learned, "psdpp"], optimum=True, decisions=True)
    arguments = write_config(tmp_path / "my.yaml", run_config), "--out", tmp_path / "out"
    for hash_seed in "12":
        process = run_command(*arguments, env=os.environ | {"PYTHONHASHSEED": hash_seed})
        assert process.returncode == 0, process.stderr
    assert not (tmp_path / "out/previous").exists()
    trained = outputs(tmp_path / "out")["learned.npz"]
    aoi_jax.run(small(policies=[learned | {"steps": 6}]), out=tmp_path / "out", plots=False)
    (kept,) = previous(tmp_path / "out")
    assert kept["learned.npz"] == trained != outputs(tmp_path / "out")["learned.npz"]


KILLED_AT_ONE_STEP = """
import os, sys
from aoi_jax.storage.folder import open_folder

def die_at_a_step(event, _):
    global steps_left
    if event in ("os.rename", "os.remove", "shutil.copyfile"):
        steps_left -= 1
        if steps_left < 0:
            os._exit(9)

with open_folder(sys.argv[1]) as folder:
    steps_left = int(sys.argv[2])
    sys.addaudithook(die_at_a_step)
    folder.publish({"summary.csv": b"new", "results.nc": b"new too"}, outdated=["aoi.pdf"])
    os._exit(0)
"""


def test_a_kill_at_any_step_leaves_the_earlier_outputs_whole(tmp_path):
    earlier = {"summary.csv": b"table", "results.nc": b"results", "aoi.pdf": b"figure"}
    with open_folder(tmp_path / "start") as folder:
        folder.publish(earlier)
    for step in range(30):
        out = shutil.copytree(tmp_path / "start", tmp_path / str(step))
        script = [sys.executable, "-c", KILLED_AT_ONE_STEP, out, str(step)]
        status = subprocess.run(script, capture_output=True).returncode
        assert previous(out) == [earlier] or (outputs(out) == earlier and not previous(out))
        assert "aoi.pdf" not in outputs(out) or outputs(out) == earlier
        if status != 9:
            break
    assert (status, outputs(out)["summary.csv"]) == (0, b"new")
    assert step > 6


def test_without_flock_a_killed_run_locks_nobody_out(tmp_path, monkeypatch):
    """Lustre can answer ENOSYS. A lock that is only a file would outlive its run."""

    def not_implemented(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", not_implemented)
    messages = []
    with open_folder(tmp_path, messages.append), open_folder(tmp_path, messages.append) as second:
        second.publish({"summary.csv": b"table"})
    assert len(messages) == 2
    assert all("has no locks" in message for message in messages)
