"""The fast paths of pfDPP make the decisions of solving every frame."""

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import aoi_jax
from aoi_jax.policies import pfdpp
from aoi_jax.policies.pfdpp import method_costs
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.frame import table
from aoi_jax.solvers.frame.induction import solve_frames
from aoi_jax.solvers.frame.switches import knots
from aoi_jax.solvers.grid import Grid
from aoi_jax.storage import disk_cache
from aoi_jax.sweep.execution.devices import local_workers
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.study import Study
from tests.systems import RANDOM_TRAFFIC, TINY, aoi, config, deadline, paper, system_of

METHODS = [
    {"name": "pfdpp", "method": method, "label": method}
    for method in ("table", "reuse", "every_frame")
]


def assert_same_runs(results):
    results = results.drop_vars("backend")
    for label in results["policy"].values[:-1]:
        xr.testing.assert_equal(
            results.sel(policy=label, drop=True), results.sel(policy="every_frame", drop=True)
        )


def assert_table_matches_solves(given, ratios):
    system = system_of(given)
    with jax.enable_x64(True):
        built = table.GrowingTable(system, np.zeros(()), "")
        built = [built.up_to(reach) for reach in (1, 9, np.inf)][-1]
        prices = Prices(np.ones(len(ratios)), ratios[None])
        _, solved = solve_frames(Grid.reachable(system.shape), system, prices, np.zeros(()), False)
    layers = 1 + np.searchsorted(built.edges, ratios, side="right")
    with jax.enable_x64(True):
        read = jax.vmap(table.decide)(built.entries[layers], ratios.view(np.int64) | 0xFFFF).T
    np.testing.assert_array_equal(read, np.reshape(solved, read.shape))


@pytest.mark.slow
def test_runs_of_the_papers_system():
    """V = 0, a target off the lattice, an infeasible target, and ratios where
    states switch back."""
    sweep = {"V": [0, 0.01, 1, 5], "users.video.target": [11.37, 12, 15]}
    results = aoi_jax.run(paper(policies=METHODS, slots=1200, replicas=4, sweep=sweep))
    assert_same_runs(results)
    assert (results["status"].sel({"users.video.target": 15}) == "infeasible").all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [TINY[1], TINY[2], RANDOM_TRAFFIC, config(3, 4, aoi(0.9), aoi(0.5, 0.2))]
)
def test_runs_of_other_shapes(given):
    settings = {
        "policies": METHODS[::2],
        "slots": 900,
        "replicas": 3,
        "sweep": {"V": [0, 0.5], "discount": [1, 0.7]},
    }
    assert_same_runs(aoi_jax.run(given | settings))


@pytest.mark.slow
def test_a_cache_that_keeps_overflowing():
    from aoi_jax.simulation.run import simulate

    system = system_of(TINY[1])
    cramped, roomy = (
        simulate(
            [pfdpp.PfDPP().scheduler(system)],
            [system],
            frames=300,
            seeds=[0],
            replicas=range(3),
            backend="xla",
            spare_bytes=spare,
        )
        for spare in (0, 10**7)
    )
    np.testing.assert_equal(cramped, roomy)


def test_every_cell_of_the_papers_table():
    ratios = np.concatenate(
        [np.geomspace(0.01, 3000, 200), [0, 1, 1.1, 1.3, 1.5, 1.9, 2, 2.1, 3, 4.3, 4.5, 1e30]]
    )
    assert_table_matches_solves(paper(), ratios)


chances = st.sampled_from([0, 1, 0.5]) | st.integers(1, 99).map(lambda percent: percent / 100)


@given(
    p=st.lists(chances, min_size=5, max_size=5),
    weight=st.sampled_from([0.01, 1, 2.5]),
    discount=st.sampled_from([1, 0.9]),
)
def test_every_cell_of_random_tables(p, weight, discount):
    users = aoi(*p[:2]), aoi(p[2], weight=weight), deadline(3, 1, *p[3:])
    assert_table_matches_solves(
        config(4, 4, *users, discount=discount), np.geomspace(0.0013, 977, 64)
    )


@pytest.mark.slow
def test_a_table_grows_only_as_far_as_it_is_read(monkeypatch):
    monkeypatch.setattr(method_costs, "resting_ratio", lambda system: 0)
    pfdpp.tables.clear()
    given = paper(policies=METHODS[::2], slots=6000, replicas=4, sweep={"V": [2, 5]})
    assert_same_runs(aoi_jax.run(given))
    reach = pfdpp.PfDPP().extensible_scheduler(system_of(given)).reach
    assert knots(system_of(given))[1] < reach < 40


def test_a_table_is_kept_between_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "folder", tmp_path)
    system = system_of(TINY[0])
    built = table.GrowingTable(system, np.zeros(()), "key").up_to(5)
    (file,) = tmp_path.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(table, "find_switches", None)
        np.testing.assert_equal(table.GrowingTable(system, np.zeros(()), "key").up_to(5), built)
    file.write_bytes(file.read_bytes()[:-9])
    np.testing.assert_equal(table.GrowingTable(system, np.zeros(()), "key").up_to(5), built)


@pytest.mark.parametrize(
    ("change", "method"),
    [({}, "auto"), ({"frame_length": 30, "max_age": 40, "slots": 1000}, "reuse")],
)
def test_auto_builds_a_table_only_for_a_run_that_repays_it(change, method):
    ((_, batches),) = Study(read_sweep("fig2", change), local_workers(Machine(1, "cpu"))).plan()
    assert {row.policy.method for batch in batches for row in batch.rows} == {method}
