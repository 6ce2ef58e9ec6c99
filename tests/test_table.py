"""The fast paths of pfDPP make the decisions of solving every frame."""

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import aoi_jax
from aoi_jax.dp import table
from aoi_jax.dp.backup import Prices
from aoi_jax.dp.frame import solve_frames
from aoi_jax.dp.grid import Grid
from tests.systems import RANDOM_TRAFFIC, TINY, aoi, config, deadline, paper, system_of

METHODS = [
    {"name": "pfdpp", "method": method, "label": method}
    for method in ("auto", "reuse", "every_frame")
]


def assert_same_runs(results):
    for label in results["policy"].values[:-1]:
        xr.testing.assert_equal(
            results.sel(policy=label, drop=True), results.sel(policy="every_frame", drop=True)
        )


def assert_table_matches_solves(given, ratios):
    system = system_of(given)
    with jax.enable_x64(True):
        built = table.build_table(system, np.zeros(()))
        prices = Prices(np.ones(len(ratios)), ratios[None])
        _, solved = solve_frames(Grid.reachable(system.shape), system, prices, np.zeros(()), False)
    layers = 1 + np.searchsorted(built.edges, ratios, side="right")
    with jax.enable_x64(True):
        read = jax.vmap(table.decide)(built.entries[layers], ratios.view(np.int64) | 0xFFFF).T
    np.testing.assert_array_equal(read, np.reshape(solved, read.shape))


def test_runs_of_the_papers_system():
    """V = 0, a target off the lattice, an infeasible target, and ratios where
    states switch back."""
    sweep = {"V": [0, 0.01, 1, 5], "users.video.target": [11.37, 12, 15]}
    results = aoi_jax.run(paper(policies=METHODS, slots=1200, replicas=4, sweep=sweep))
    assert_same_runs(results)
    assert (results["status"].sel({"users.video.target": 15}) == "infeasible").all()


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


def test_a_cache_that_keeps_overflowing():
    from aoi_jax.policies.pfdpp import PfDPP
    from aoi_jax.simulation.rollout import simulate

    system = system_of(TINY[1])
    cramped, roomy = (
        simulate(
            [PfDPP().scheduler(system)],
            [system],
            frames=300,
            seeds=[0],
            replicas=range(3),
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
