"""A result is reused only while the code and the data that computed it stay the same.

The policies in `tests/own_policies.py` multiply the AoI users' priorities by a factor, the *lean*,
which each of them reads from a different place. `assert_leans` checks which factor a run used.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aoi_jax
from aoi_jax.policies.pfdpp import PfDPP
from aoi_jax.storage import disk_cache
from aoi_jax.storage.memo import Memo
from aoi_jax.sweep import jobs
from aoi_jax.sweep.execution.progress import Reporter
from tests import own_policies
from tests.own_policies import assert_leans
from tests.systems import read_csv, run_command, small, write_config

PACKAGE = Path(aoi_jax.__file__).parent


def run(policy, out, **changes):
    return aoi_jax.run(small(**changes), policies=[policy], out=out, plots=False)


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_policies_that_differ_only_in_the_field_they_read_are_kept_apart():
    class Reads(aoi_jax.Policy):
        name: str
        low: float = 1.0
        high: float = 8.0

        def step(self, system, seen, memory):
            return aoi_jax.Priorities(getattr(self, self.name) * seen.age, seen.backlog), memory

    policies = [{"name": Reads(field), "label": field} for field in ("low", "high")]
    results = aoi_jax.run(small(), policies=policies)
    assert_leans(results.sel(policy="low"), 1)
    assert_leans(results.sel(policy="high"), 8)


def test_a_policy_runs_with_the_data_that_its_key_was_made_from(tmp_path, monkeypatch):
    data = tmp_path / "lean.txt"
    data.write_text("1")

    class ReadsFile(aoi_jax.Policy):
        def step(self, system, seen, memory):
            return aoi_jax.Priorities(float(data.read_text()) * seen.age, seen.backlog), memory

    # A run reports to the user after it has made its keys, so this changes the file in mid-run.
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


def test_a_cached_table_does_not_outlive_its_source(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "folder", tmp_path)
    disk_cache.write("table", {"reach": np.array(2.0)})
    memo = Memo(2)
    assert disk_cache.read("table") == {"reach": 2}
    assert memo.get("table", lambda: "old") == "old"
    monkeypatch.setattr("aoi_jax.storage.source_version.running", lambda: "another")
    assert disk_cache.read("table") is None
    assert memo.get("table", lambda: "new") == "new"


@pytest.fixture
def package_copy(tmp_path):
    """A copy of the package that may be edited. A process that starts in `tmp_path` imports it."""
    return Path(shutil.copytree(PACKAGE, tmp_path / "aoi_jax"))


def append_line(file, line):
    file.write_text(f"{file.read_text()}{line}\n")


@pytest.mark.slow
def test_an_edit_of_the_package_outdates_rows_and_tables(package_copy, tmp_path):
    config = write_config(tmp_path / "my.yaml", small(policies=[{"pfdpp": {"method": "table"}}]))
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}

    def aoi_and_whether_reused():
        process = run_command(config, "--no-plots", "--out", "out", cwd=tmp_path, env=environment)
        assert process.returncode == 0, process.stderr
        aoi = read_csv(tmp_path / "out/summary.csv")["aoi"].item()
        return aoi, "already stored" in process.stderr

    first, _ = aoi_and_whether_reused()
    assert list((tmp_path / "cache/records").iterdir())

    # Rows are still reused after an edit of the reports, or if Git checks out Windows line ends.
    append_line(package_copy / "report/__init__.py", "# An edit.")
    for file in package_copy.rglob("*.py"):
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert aoi_and_whether_reused() == (first, True)

    # Now the DP believes that no variable ever changes. The simulator is unchanged, so the AoI
    # changes only if pfDPP's table is computed again and not read from the disk cache.
    append_line(
        package_copy / "solvers/joint_mdp.py", "_step = lambda name, *_: Step(name, 'shift')"
    )
    edited, was_reused = aoi_and_whether_reused()
    assert edited != first
    assert not was_reused
    assert aoi_and_whether_reused() == (edited, True)


SCRIPT_THAT_EDITS_THE_PACKAGE = """
import importlib, pathlib, sys, warnings, aoi_jax
from aoi_jax.sweep.execution.progress import Reporter

def run():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = aoi_jax.run("my.yaml", out="out", plots=False)
    warned = any("Restart Python" in str(warning.message) for warning in caught)
    return float(results["aoi"].mean()), warned

FAVOUR_AOI_USERS = '''
def favour_aoi_users(plain_step):
    def step(self, system, seen, memory):
        priorities, memory = plain_step(self, system, seen, memory)
        return priorities._replace(aoi=64 * priorities.aoi), memory
    return step

PsDPP.step = favour_aoi_users(PsDPP.step)
'''

def edit_psdpp():
    file = pathlib.Path("aoi_jax/policies/psdpp.py")
    file.write_text(file.read_text() + FAVOUR_AOI_USERS)

def reload(*_):
    importlib.reload(sys.modules["aoi_jax.policies.psdpp"])

first, warned = run()
assert not warned

# The old code still runs until its module is reloaded, and a warning says so.
edit_psdpp()
assert run() == (first, True)
reload()
assert run()[0] < first

# A reload in the middle of a run stops the run, and nothing is stored.
edit_psdpp()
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
    write_config(tmp_path / "my.yaml", small(V=1))
    process = subprocess.run(
        [sys.executable, "-c", SCRIPT_THAT_EDITS_THE_PACKAGE],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "edited during this run" in process.stdout, process.stderr
