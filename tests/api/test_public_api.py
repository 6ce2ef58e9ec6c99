"""A program written against version 0.1.0. It uses every public name, argument, key and flag.

Code may be added here, but none may be changed: every later release has to run it as it stands.
"""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax
from tests.systems import run_command, write_config

NAMES = """Config InputError Policy Priorities RunError SweepWarning action_table frontier
load_config load_results optimum plot plot_decisions run solve_frame summary theorem2 train"""
COLUMNS = """V policy status aoi aoi_ci95 aoi.a throughput.b throughput_ci95.b backlog.b drop_rate.b
aoi_optimal gap aoi_lower_bound peak_aoi peak_aoi_ci95 peak_aoi.a age_p50 age_p50.a age_above_2
age_above_2.a at_max_age at_max_age.a"""
VARIABLES = {
    "V policy": "status gap",
    "V policy replica": "aoi",
    "V policy aoi_user replica": "mean_age mean_peak_age",
    "V policy deadline_user replica": "throughput backlog drop_rate",
    "V policy aoi_user age": "age_histogram age_histogram_ci95",
    "V policy slot user": "schedule_share schedule_share_ci95",
    "V policy checkpoint": "time",
    "V policy checkpoint deadline_user": "running_throughput running_throughput_ci95 backlog_trace"
    " backlog_trace_ci95",
    "V": "age_cap aoi_optimal aoi_lower_bound",
    "V aoi_user": "weight",
    "V deadline_user": "target target_limit price",
    "V frontier": "frontier_aoi",
    "V frontier deadline_user": "frontier_throughput",
}
SYSTEM = {
    "frame_length": 4,
    "max_age": 5,
    "users": {
        "a": {"kind": "aoi", "weight": 1, "channel": {"p11": 0.9, "p01": 0.6}},
        "b": {"kind": "deadline", "packets": 3, "target": 1.5, "channel": {"p11": 0.8, "p01": 0.5}},
    },
    "V": 2,
    "discount": 1,
    "slots": 400,
    "replicas": 4,
    "seed": 0,
}


class Mine(aoi_jax.Policy):
    """A user's fields may have any names, even those that aoi_jax's own policy classes use."""

    footprint: float = 1.0
    pick: int = 2
    ignores: tuple = ("V",)

    def prepare(self, system):
        return dataclasses.replace(self, footprint=float(system.aoi_channels.p11[0]))

    def init(self, system):
        return jnp.float32(0)

    def start_frame(self, system, seen, memory):
        return seen.coins[0]

    def step(self, system, seen, memory):
        aoi = self.footprint * system.V * system.weight * seen.aoi_success * seen.age
        return aoi_jax.Priorities(aoi=aoi, deadline=self.pick * seen.backlog + memory), memory


def test_the_names():
    assert set(NAMES.split()) <= set(aoi_jax.__all__)
    assert issubclass(aoi_jax.InputError, ValueError)
    assert issubclass(aoi_jax.RunError, RuntimeError)
    assert issubclass(aoi_jax.SweepWarning, UserWarning)


def test_a_sweep(tmp_path):
    keys = {
        "optimum": True,
        "frontier": True,
        "decisions": False,
        "unmet_tolerance": 0.01,
        "metrics": {"quantiles": [0.5], "age_thresholds": [2]},
        "plots": {"figures": ["aoi"], "x": "V", "one_path": True},
        "sweep": {"V": {"start": 1, "stop": 50, "num": 2, "scale": "log"}},
        "x-notes": "ignored",
    }
    config = aoi_jax.load_config(config=SYSTEM | keys, overrides={"users.b.target": 1.4})
    assert isinstance(config, aoi_jax.Config)
    assert config.to_dict()["users"]["b"]["target"] == 1.4
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = aoi_jax.run(
            config=config,
            policies=["psdpp", {"name": Mine(), "label": "mine"}],
            **{"out": tmp_path, "plots": False, "progress": False, "devices": 1},
            **{"platform": "cpu", "memory": "1GB", "scheduler": None},
        )
    assert aoi_jax.SweepWarning in [warning.category for warning in caught]
    for dims, names in VARIABLES.items():
        assert {results[name].dims for name in names.split()} == {tuple(dims.split())}
    attributes = {"config", "swept", "versions", "device", "format_version", "numerics_version"}
    assert attributes <= set(results.attrs)
    table = aoi_jax.summary(results=aoi_jax.load_results(path=tmp_path))
    assert [column for column in table if column in COLUMNS.split()] == COLUMNS.split()
    assert table.groupby("policy")["aoi"].nunique().tolist() == [2, 2]
    figures = aoi_jax.plot(results=results, figures=["aoi", "frontier"], x="V", one_path=False)
    assert list(figures) == ["aoi", "frontier"]


@pytest.mark.slow
def test_one_system(tmp_path):
    axes = ("slot", "age.a", "queue.b", "channel.b", "channel.a")
    frame = aoi_jax.solve_frame(config=SYSTEM, Z={"b": 3}, V=2)
    assert frame["value"].dims == frame["pick"].dims == axes
    assert frame["channel.a"].values.tolist() == ["bad", "good"]
    table = aoi_jax.action_table(config=SYSTEM, policy="pfdpp", Z=3, V=2)
    assert set(table.values.ravel()) == {"a", "b", "(unreachable)"}
    assert aoi_jax.plot_decisions(table=table).axes
    best = aoi_jax.optimum(config=SYSTEM)
    assert best["aoi_lower"] <= best["aoi"] == best["aoi_upper"]
    assert best["policy"].dims == (*axes, "user")
    assert best["policy_is_stationary"]
    assert best["throughput"].sel(deadline_user="b") == pytest.approx(1.5)
    np.testing.assert_allclose(best["backlog_per_v"], 4 * best["price"])
    assert aoi_jax.frontier(config=SYSTEM, points=3)["aoi"].sizes == {"frontier": 3}
    bounds = aoi_jax.theorem2(config=SYSTEM, V=2)
    assert tuple(bounds) == (bounds.aoi, bounds.backlog, bounds.B, bounds.slack)
    path = tmp_path / "policy.npz"
    assert aoi_jax.train(config=SYSTEM, path=path, progress=False, steps=1, width=2, seed=1) is None
    assert path.exists()


@pytest.mark.slow
def test_the_flags(tmp_path):
    config = write_config(tmp_path / "mine.yaml", SYSTEM | {"policies": ["psdpp"]})
    machine = "--devices", 1, "--platform", "cpu", "--memory", "1GB"
    for flags in [
        ("--out", "out", "--set", "V=3", "--no-plots", *machine),
        ("--out", "out", "--redraw", "--set", "plots.figures=[aoi]"),
        ("--dry-run",),
        ("--copy", "copy.yaml"),
        ("--version",),
    ]:
        assert run_command(config, *flags, cwd=tmp_path).returncode == 0, flags
    assert {"summary.csv", "results.nc", "aoi.pdf"} <= {path.name for path in tmp_path.glob("*/*")}
    assert "scheduler" in run_command(config, "--scheduler", "nonsense://127.0.0.1").stderr
