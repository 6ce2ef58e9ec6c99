"""pfDPP's methods `table` and `reuse` make the same decisions as solving every frame."""

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import aoi_jax
from aoi_jax.policies import pfdpp
from aoi_jax.policies.pfdpp import method_costs
from aoi_jax.simulation.run import simulate
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.frame import table
from aoi_jax.solvers.frame.induction import solve_frames
from aoi_jax.solvers.frame.switches import initial_ratios
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.joint_mdp import joint_mdp
from aoi_jax.storage import disk_cache
from aoi_jax.sweep.execution.devices import local_workers
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.study import Study
from tests.systems import RANDOM_TRAFFIC, TINY_SYSTEMS, aoi, config, deadline, paper, system_of

TABLE, REUSE, EVERY_FRAME = (
    {"name": "pfdpp", "method": method, "label": method}
    for method in ("table", "reuse", "every_frame")
)
NO_TERMINAL_COST = np.zeros(())


def assert_same_as_every_frame(results):
    results = results.drop_vars("backend")
    expected = results.sel(policy="every_frame", drop=True)
    for label in results["policy"].values:
        if label != "every_frame":
            xr.testing.assert_equal(results.sel(policy=label, drop=True), expected)


def assert_table_matches_solves(scenario, ratios):
    """Compare every cell of the table with backward induction, at each of some ratios Z/V."""
    system = system_of(scenario)
    with jax.enable_x64(True):
        # The table is built in three steps, so that the joins between them are checked too.
        growing = table.GrowingTable(system, NO_TERMINAL_COST, "")
        growing.up_to(1)
        growing.up_to(9)
        whole = growing.up_to(np.inf)
        layers = table.FIRST_LAYERS + np.searchsorted(whole.edges, ratios, side="right")
        layers[ratios == 0] = table.FIRST_LAYERS - 1
        ratio_bits = ratios.view(np.int64) | 0xFFFF
        from_table = jax.vmap(table.decide)(whole.entries[layers], ratio_bits).T

        grid = Grid.reachable(system.shape)
        prices = Prices(np.ones(len(ratios)), ratios[None])
        _, solved = solve_frames(grid, joint_mdp(system), prices, NO_TERMINAL_COST, False)
    np.testing.assert_array_equal(from_table, np.reshape(solved, from_table.shape))


@pytest.mark.slow
def test_runs_of_the_papers_system():
    """The sweep has V = 0, ratios at which states switch back, an infeasible target, and a target
    (11.37) at which Z takes many distinct values."""
    sweep = {"V": [0, 0.01, 1, 5], "users.video.target": [11.37, 12, 15]}
    results = aoi_jax.run(
        paper(policies=[TABLE, REUSE, EVERY_FRAME], slots=1200, replicas=4, sweep=sweep)
    )
    assert_same_as_every_frame(results)
    assert (results["status"].sel({"users.video.target": 15}) == "infeasible").all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        TINY_SYSTEMS[1],
        TINY_SYSTEMS[2],
        RANDOM_TRAFFIC,
        config(3, 4, aoi(0.9), aoi(0.5, 0.2)),
        config(3, 5, aoi(0.9, 0.6, battery={"capacity": 2, "harvest": 0.4}), deadline(2, 1.2, 0.8)),
        config(2, 6, aoi(0.8, harq=[0.4, 0.9], budget=0.7), aoi(0.6, period=2)),
        config(2, 6, aoi(0.8, aoi_limit=2.5), aoi(0.7, cost={"power": 2})),
        config(2, 6, aoi(0.8, aoi_limit=2.5), minimize="energy"),
        config(3, 4, aoi(0.8), aoi(0.5), aoi(0.9, 0.3), transmissions=2, budget=4),
    ],
)
def test_runs_of_other_shapes(scenario):
    settings = {
        "policies": [TABLE, EVERY_FRAME],
        "slots": 900,
        "replicas": 3,
        "sweep": {"V": [0, 0.5], "discount": [1, 0.7]},
    }
    assert_same_as_every_frame(aoi_jax.run(scenario | settings))


@pytest.mark.slow
def test_a_cache_that_keeps_overflowing():
    system = system_of(TINY_SYSTEMS[1])

    def run(spare_bytes):
        return simulate(
            [pfdpp.PfDPP().scheduler(system)],
            [system],
            frames=300,
            seeds=[0],
            replicas=range(3),
            backend="xla",
            spare_bytes=spare_bytes,
        )

    np.testing.assert_equal(run(spare_bytes=0), run(spare_bytes=10**7))


def test_every_cell_of_the_papers_table():
    ratios = np.concatenate(
        [np.geomspace(0.01, 3000, 200), [0, 1, 1.1, 1.3, 1.5, 1.9, 2, 2.1, 3, 4.3, 4.5, 1e30]]
    )
    assert_table_matches_solves(paper(), ratios)


probabilities = st.sampled_from([0, 1, 0.5]) | st.integers(1, 99).map(lambda percent: percent / 100)


@pytest.mark.slow
@given(
    p=st.lists(probabilities, min_size=5, max_size=5),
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
    # With an estimate of 0, the run starts on the smallest table and has to extend it.
    monkeypatch.setattr(method_costs, "steady_state_ratio", lambda system: 0)
    pfdpp.tables.clear()
    scenario = paper(policies=[TABLE, EVERY_FRAME], slots=6000, replicas=4, sweep={"V": [2, 5]})
    assert_same_as_every_frame(aoi_jax.run(scenario))
    system = system_of(scenario)
    max_ratio = pfdpp.PfDPP().extensible_scheduler(system).max_ratio
    assert initial_ratios(system)[1] < max_ratio < 40


def test_a_table_is_kept_between_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "folder", tmp_path)
    system = system_of(TINY_SYSTEMS[0])

    def new_table():
        return table.GrowingTable(system, NO_TERMINAL_COST, "key").up_to(5)

    built = new_table()
    (file,) = tmp_path.iterdir()
    # Each search for switches ends by replacing the file, which gives it a new inode.
    inode = file.stat().st_ino
    np.testing.assert_equal(new_table(), built)
    assert file.stat().st_ino == inode

    file.write_bytes(file.read_bytes()[:-9])
    np.testing.assert_equal(new_table(), built)
    assert file.stat().st_ino != inode


@pytest.mark.parametrize(
    ("change", "method"),
    [({}, "auto"), ({"frame_length": 30, "max_age": 40, "slots": 1000}, "reuse")],
)
def test_auto_builds_a_table_only_for_a_run_that_repays_it(change, method):
    ((_, batches),) = Study(read_sweep("fig2", change), local_workers(Machine(1, "cpu"))).plan()
    assert {row.policy.method for batch in batches for row in batch.rows} == {method}
