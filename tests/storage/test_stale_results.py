"""A result is keyed by the code and the data that computed it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aoi_jax
from aoi_jax.policies.pfdpp import PfDPP
from aoi_jax.storage import disk_cache, keys, source_version
from aoi_jax.sweep import jobs
from aoi_jax.sweep.execution.progress import Reporter
from tests import own_policies
from tests.own_policies import assert_leans
from tests.systems import read_csv, run_command, small, write

PACKAGE = Path(aoi_jax.__file__).parent


def run(policy, out, **keys):
    return aoi_jax.run(small(**keys), policies=[policy], out=out, plots=False)


@pytest.mark.parametrize(
    "name",
    ["ReadsGlobal", "ChildOfPsDPP", "InABranch", "InAJittedHelper", "PreparesWithAJittedHelper"],
)
def test_a_policy_is_reused_until_a_global_changes(name, tmp_path, monkeypatch):
    policy = getattr(own_policies, name)()
    assert_leans(run(policy, tmp_path), 1)
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "simulate_chunk", lambda *_: pytest.fail("it was computed again"))
        run(policy, tmp_path)
    monkeypatch.setattr(own_policies, "LEAN", 8.0)
    assert_leans(run(policy, tmp_path), 8)


@pytest.mark.parametrize(
    "name",
    [
        "ChildOfGreedy",
        "KeepsAGlobal",
        "OverwritesAnArray",
        "OverwritesAHelpersArray",
        "OverwritesItsField",
    ],
)
def test_each_point_runs_its_own_program(name):
    results = run(getattr(own_policies, name)(), None, sweep={"V": [1, 8]})
    for V in (1, 8):
        assert_leans(results.sel(V=V), V)


def test_policies_that_differ_only_in_what_they_read():
    class Reads(aoi_jax.Policy):
        name: str
        low: float = 1.0
        high: float = 8.0

        def step(self, system, seen, memory):
            return aoi_jax.Priorities(getattr(self, self.name) * seen.age, seen.backlog), memory

    results = aoi_jax.run(
        small(), policies=[{"name": Reads(n), "label": n} for n in ("low", "high")]
    )
    assert_leans(results.sel(policy="low"), 1)
    assert_leans(results.sel(policy="high"), 8)


def test_a_file_that_changes_after_the_key_is_made(tmp_path, monkeypatch):
    (data := tmp_path / "lean.txt").write_text("1")

    class ReadsFile(aoi_jax.Policy):
        def step(self, system, seen, memory):
            return aoi_jax.Priorities(float(data.read_text()) * seen.age, seen.backlog), memory

    monkeypatch.setattr(Reporter, "tell", lambda *_: data.write_text("8"))
    assert_leans(run(ReadsFile(), tmp_path / "out"), 1)
    assert_leans(run(ReadsFile(), tmp_path / "out"), 8)


def test_a_subclass_with_no_program_to_hash_is_never_reused(tmp_path, monkeypatch):
    class StartsInDebt(PfDPP):
        def terminal_and_backlog(self, system):
            terminal, backlog = super().terminal_and_backlog(system)
            return terminal, backlog + own_policies.LEAN

    for debt in (1.0, 5000.0):
        monkeypatch.setattr(own_policies, "LEAN", debt)
        first_backlog = run(StartsInDebt(), tmp_path)["backlog_trace"].values.flat[0]
        assert first_backlog == pytest.approx(debt, abs=3)


def test_a_cached_table_does_not_outlive_its_numerics(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "folder", tmp_path)
    disk_cache.write("table", {"reach": np.array(2.0)})
    memo = keys.Memo(2)
    assert (disk_cache.read("table"), memo.get("table", lambda: "old")) == ({"reach": 2}, "old")
    monkeypatch.setattr(keys, "NUMERICS_VERSION", keys.NUMERICS_VERSION + 1)
    assert (disk_cache.read("table"), memo.get("table", lambda: "new")) == (None, "new")


def test_this_source_is_verified():
    assert source_version.is_verified(), (
        "The source was edited, so it reuses no result of a release. If it should give the same"
        " digits, run `make verify-source`."
    )


@pytest.fixture
def package_copy(tmp_path):
    """A process that starts in `tmp_path` imports this copy."""
    return Path(shutil.copytree(PACKAGE, tmp_path / "aoi_jax"))


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))


@pytest.mark.slow
def test_an_edit_of_the_package_outdates_rows_and_tables(package_copy, tmp_path):
    config = write(tmp_path / "my.yaml", small(policies=[{"pfdpp": {"method": "table"}}]))
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}

    def command():
        done = run_command(config, "--no-plots", "--out", "out", cwd=tmp_path, env=environment)
        assert done.returncode == 0, done.stderr
        return read_csv(tmp_path / "out/summary.csv")["aoi"].item(), "already stored" in done.stderr

    first, _ = command()
    assert list((tmp_path / "cache/records").iterdir())
    edit(package_copy / "report/table.py", '"""', '""" ')
    for file in package_copy.rglob("*.py"):  # as Git may check them out on Windows
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert command() == (first, True)
    table = package_copy / "dp/table.py"
    edit(table, "import System", "import System, with_values")
    edit(table, "= system, terminal, key", "= with_values(system, discount=0.1), terminal, key")
    edited, was_stored = command()
    assert (edited != first, was_stored) == (True, False)
    assert command() == (edited, True)


EDITS_ITSELF = """
import importlib, json, pathlib, sys, warnings, aoi_jax
from aoi_jax.sweep.execution.progress import Reporter

def run():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = aoi_jax.run("my.yaml", out="out", plots=False)
    return float(results["aoi"].mean()), any("Restart Python" in str(n.message) for n in caught)

def edit(old, new):
    file = pathlib.Path("aoi_jax/policies/psdpp.py")
    file.write_text(file.read_text().replace(old, new))

def reload(*_):
    importlib.reload(sys.modules["aoi_jax.policies.psdpp"])

first, warned = run()
assert not warned
edit("* saved)", "* saved * 64)")
assert run() == (first, True)
reload()
assert run()[0] < first

edit("* 64)", "* 64 * 64)")
Reporter.tell = reload
stored = set(pathlib.Path("out").rglob("*.npz"))
try:
    aoi_jax.run(aoi_jax.load_config("my.yaml", {"seed": 1}), out="out", plots=False)
except aoi_jax.RunError as error:
    assert stored == set(pathlib.Path("out").rglob("*.npz"))
    print(error)
"""


@pytest.mark.slow
def test_an_edit_of_the_package_while_python_runs(package_copy, tmp_path):
    write(tmp_path / "my.yaml", small(V=1))
    done = subprocess.run(
        [sys.executable, "-c", EDITS_ITSELF], cwd=tmp_path, capture_output=True, text=True
    )
    assert "edited during this run" in done.stdout, done.stderr
