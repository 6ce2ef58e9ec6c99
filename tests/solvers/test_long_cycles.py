"""Optima on which value iteration is slow or fails, and what a run does when a solve fails."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.errors import NotConverged
from aoi_jax.solvers.optimum import best_response, constrained
from tests.brute_force import Model
from tests.checks import assert_bounded
from tests.systems import (
    RANDOM_TRAFFIC,
    TINY_SYSTEMS,
    aoi,
    config,
    deadline,
    read_csv,
    run_and_warnings,
    small,
    system_of,
    table_of,
)
from tests.toys import ALL_TOYS

# As the target nears its largest feasible value, 0.8, the AoI user is served ever more rarely.
ONE_SLOT_FRAMES = config(1, 400, aoi(0.8), deadline(1, 0.5, 0.8), V=1, slots=20_000, replicas=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        (config(1, 600, aoi(1), deadline(1, 0.998, 1)), 250.5),
        (config(1, 600, aoi(0.9), deadline(1, 0.8982, 0.9)), 278.27811),  # from a separate LP
        (config(1, 1200, aoi(1), deadline(1, 0.999, 1)), 500.5),
        (config(1, 100_000, aoi(0.001)), 1000),
    ],
)
def test_long_cycles(scenario, expected):
    assert_bounded(aoi_jax.optimum(scenario), expected, 5e-6)


def test_slow_channels_against_a_linear_program():
    scenario = config(3, 3, aoi(0.99999, 0.00002), deadline(2, 1.0, 0.9999, 0.0003))
    assert_bounded(aoi_jax.optimum(scenario), Model(scenario).optimal_aoi(), 1e-6)


@pytest.mark.parametrize(
    "scenario",
    [
        TINY_SYSTEMS[1],
        RANDOM_TRAFFIC,
        config(3, 3, aoi(0, 1), deadline(2, 0.9, 1, 0)),
        pytest.param(ALL_TOYS, marks=pytest.mark.slow),
    ],
)
def test_direct_solves_alone_find_what_iteration_finds(scenario, monkeypatch):
    problem = constrained.attainable_problem(system_of(scenario))
    iterated = constrained.solve_all([problem])[0].or_raise()
    # No option forces direct solves, so iteration is cut short here.
    monkeypatch.setattr(
        best_response, "max_iterations", lambda space, converges_slowly: np.int64(1)
    )
    solved = constrained.solve_all([problem])[0].or_raise()
    assert solved.responses[-1].converges_slowly
    assert (solved.lower, solved.upper) == pytest.approx((iterated.upper,) * 2, rel=1e-6)


@pytest.mark.slow
def test_an_infeasible_point_beside_a_feasible_one():
    scenario = ONE_SLOT_FRAMES | {
        "policies": ["psdpp", "lookahead"],
        "sweep": {"users.b.target": [0.5, 0.9]},
    }
    assert table_of(scenario)["status"].tolist() == ["ok", "ok", "infeasible", "infeasible"]


@pytest.mark.slow
def test_a_frontier_that_ends_in_a_long_cycle():
    curve = aoi_jax.frontier(ONE_SLOT_FRAMES | {"max_age": 600})
    assert curve["aoi"].notnull().all()
    for target, expected in ((0.4, 1.85), (0.6, 3.05)):
        optimum = aoi_jax.optimum(
            aoi_jax.load_config(ONE_SLOT_FRAMES, {"users.b.target": target, "max_age": 600})
        )
        assert_bounded(optimum, expected, 1e-6)


@pytest.fixture
def fail_targets_between(monkeypatch):
    """A function that makes every solve fail whose first target lies from `low` to `high`.

    No small system is known to fail by itself, so the search for prices is replaced.
    """
    search = constrained._search

    def fail_between(low, high):
        def failing_search(system, bounds, known):
            if low <= bounds[0] <= high:
                raise NotConverged("it did not converge.")
            return (yield from search(system, bounds, known))

        monkeypatch.setattr(constrained, "_search", failing_search)
        constrained.solutions.clear()

    yield fail_between
    constrained.solutions.clear()


@pytest.mark.slow
def test_a_failure_empties_only_the_results_that_need_it(fail_targets_between, tmp_path):
    fail_targets_between(1.234, 1.234)
    sweep = {"users.b.target": [1, 1.234], "V": [0.1, 0.2]}
    scenario = small(policies=["psdpp", "lookahead", "optimal"], optimum=True, sweep=sweep)
    _, warned = run_and_warnings(scenario, out=tmp_path)
    rows = read_csv(tmp_path / "summary.csv")
    failed = (rows["users.b.target"] == 1.234) & (rows["policy"] != "psdpp")
    results_of_failed = rows[failed].drop(
        columns=[*sweep, "policy", "aoi_lower_bound", "warmup_slots", "slots_run"]
    )
    assert results_of_failed.isna().all(axis=None)
    assert rows[~failed][["status", "aoi", "gap"]].notna().all(axis=None)
    assert [message for message in warned if "converge" in message] == [
        "aoi_optimal is left empty at users.b.target=1.234: it did not converge."
        " The system has 80 states."
        " Failed solves also leave empty cells in: the row of lookahead, the row of optimal."
    ]
    assert (tmp_path / "aoi.pdf").exists()
    # The failure was not stored, so the next run fills the gaps. No target is 9.
    fail_targets_between(9, 9)
    assert aoi_jax.run(scenario, out=tmp_path, plots=False)["aoi"].notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], ["psdpp"]])
def test_every_row_of_a_policy_fails(others, fail_targets_between, tmp_path):
    fail_targets_between(0, 9)
    scenario = small(policies=["lookahead", *others], decisions=True, frontier=True, warmup="auto")
    results = aoi_jax.run(aoi_jax.load_config(scenario, {"users.b.target": 1.1}), out=tmp_path)
    assert results["aoi"].sel(policy="lookahead").isnull().all()
    assert results["aoi"].sel(policy=others).notnull().all()
    assert (tmp_path / "convergence.pdf").exists() == bool(others)


def test_one_point_of_a_frontier_fails(fail_targets_between):
    edge = aoi_jax.frontier(small(), points=2)["throughput"].max().item()
    # The middle one of three points lies three quarters of the way to the edge.
    fail_targets_between(0.749 * edge, 0.751 * edge)
    with pytest.warns(aoi_jax.SweepWarning, match=f"empty at throughput {0.75 * edge:.6g},"):
        curve = aoi_jax.frontier(small(), points=3)
    assert curve["aoi"].isnull().values.tolist() == [False, True, False]
    assert curve["throughput"].notnull().all()
    results, warned = run_and_warnings(small(frontier=True))
    assert results["frontier_aoi"].isnull().sum() == 1
    assert sum("frontier" in message for message in warned) == 1
