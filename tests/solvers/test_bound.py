"""The Lagrangian relaxation: its lower bound, its policy `lagrangian`, and Whittle indices."""

import markovianbandit
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import aoi_jax
from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.solvers.bound import families, relaxation
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound, closed_form_bound
from aoi_jax.solvers.bound.dual import Dual
from aoi_jax.solvers.bound.kernels import age_policy, whittle_index
from aoi_jax.solvers.bound.relaxation import at_one_price, max_share_of_targets
from aoi_jax.solvers.feasibility import verdict, workload
from tests.brute_force import Model
from tests.systems import (
    ALL_AT_ONCE,
    FOUR_USERS,
    THREE_STATE,
    aoi,
    config,
    deadline,
    paper,
    random_features,
    run_and_warnings,
    slow,
    system_of,
    table_of,
)


@pytest.fixture
def no_cached_relaxations():
    """A test that changes the solver's limits must neither read cached results nor leave any."""
    relaxation.relaxations.clear()
    yield
    relaxation.relaxations.clear()


def bound_of(settings):
    return aoi_lower_bound(system_of(settings))[0]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [(paper(), 2.3487), slow(FOUR_USERS, 5.4203), slow("many_users", 27.7426)],
)
def test_reference_bounds(settings, expected):
    assert bound_of(settings) == pytest.approx(expected, abs=6e-5)


def relaxed_optimum(settings, by_phase):
    """Solve the relaxation independently, as one linear program. Return None if it is infeasible.

    Each user has an occupation measure of its own. Rows that count the attempts couple them: one
    row for each phase of the frame, or one for the whole frame.
    """
    whole = Model(settings)
    phases = range(1, max(whole.lengths) + 1)
    slots_in_phase = [
        sum(probability for length, probability in whole.lengths.items() if length >= phase)
        for phase in phases
    ]
    costs, balances, totals, usages, limits, attempts = [], [], [], [], [], []
    for name, user in settings["users"].items():
        # A budget that never binds lets the user idle, and adds a last row of negated attempts.
        alone = Model(settings | {"users": {name: {"budget": 1e3} | user}})
        balance, total, cost, usage = alone._occupation_program()
        costs.append(cost)
        balances.append(balance)
        totals.append(total)
        usages.append(sparse.coo_array(usage))
        limits.append(alone.bounds("budget") - alone.bounds("target"))
        attempts.append([-usage[-1] * (alone.slots_left == phase) for phase in phases])
    attempts = np.hstack(attempts)
    capacity = whole.transmissions * np.array(slots_in_phase)
    if not by_phase:
        attempts = attempts.sum(axis=0)[None]
        capacity = [capacity.sum()]
    result = linprog(
        np.hstack(costs),
        A_ub=sparse.vstack([-sparse.block_diag(usages), sparse.coo_array(attempts)]),
        b_ub=np.hstack([*limits, capacity]),
        A_eq=sparse.block_diag(balances),
        b_eq=np.hstack(totals),
    )
    return result.fun / whole.mean_length / len(whole.aoi) if result.success else None


SEEDS = range(14)
INFEASIBLE_SEEDS = {11}


def test_enough_random_systems_are_feasible():
    """Only these reach the main checks below, where each seed confirms whether it is feasible."""
    assert len(set(SEEDS) - INFEASIBLE_SEEDS) >= 13


@pytest.mark.parametrize("seed", [SEEDS[0], *map(slow, SEEDS[1:])])
def test_the_bound_on_random_systems(seed):
    settings = random_features(seed)
    expected = relaxed_optimum(settings, by_phase=True)
    if seed in INFEASIBLE_SEEDS:
        assert expected is None
        assert max_share_of_targets(system_of(settings)) < 1
        return
    assert max_share_of_targets(system_of(settings)) > 1 - 1e-9
    assert expected * (1 - 1e-4) <= bound_of(settings) <= expected * (1 + 1e-7)
    assert bound_of(settings) <= Model(settings).optimal_aoi() * (1 + 1e-7)
    # If all users may send at once, nothing is relaxed, and the bound is the optimum.
    everyone = settings | {"transmissions": len(settings["users"])}
    assert bound_of(everyone) == pytest.approx(Model(everyone).optimal_aoi(), rel=1e-6, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("frames", [5, {4: 0.5, 6: 0.5}])
def test_a_price_for_each_phase_is_kept_where_it_is_tighter(frames):
    settings = config(frames, 12, aoi(0.9, 0.6), deadline(3, 2.75, 0.9, 0.6))
    by_phase = relaxed_optimum(settings, by_phase=True)
    assert by_phase > 1.003 * relaxed_optimum(settings, by_phase=False)
    assert bound_of(settings) == pytest.approx(by_phase, rel=1e-4)


FROZEN_CHANNEL = {"transition": [[1, 0], [0, 1]], "success": [0, 1], "start": [0.25, 0.75]}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (config(1, 5000, aoi(1, count=3000), transmissions=2), (1500 + 1) / 2),
        (config(1, 9, aoi(1, count=30)), 9 - (9 - 5) * 9 / 30),  # Most users stay at the cap.
        (config(1, 9, aoi(0), aoi(1)), (9 + 1) / 2),
        slow(config(1, 9, aoi(0, 1)), 1.5),
        slow(config(1, 9, aoi(0, channel=FROZEN_CHANNEL)), 3),
        slow(config(1, 90, aoi(0.8, cost={"exponential": 2})), 0.8 * 2 / (1 - 0.2 * 2)),
        slow(config(1, 2000, aoi(0.9999, 0.0001)), 906.978),
        slow(config(1, 1200, aoi(1), deadline(1, 0.999, 1)), 500.5),
        slow(config(1, 500, aoi(0.5, arrival=0.3)), 1 / 0.5 + 1 / 0.3 - 1),
    ],
)
def test_hard_chains_against_closed_forms(settings, expected):
    system = system_of(settings)
    # `aoi_lower_bound` would not do here, since its closed form could hide an error in the DPs.
    proved, _ = on_cpu_in_float64(at_one_price(system)[1].proven_value)()
    assert expected * (1 - 2e-5) < proved / system.shape.aoi_users < expected * (1 + 1e-6)


def test_the_bound_holds_however_little_is_solved(monkeypatch, no_cached_relaxations):
    monkeypatch.setattr(age_policy, "_MAX_POLICY_ITERATIONS", 1)
    monkeypatch.setattr(relaxation, "_MAX_ROUNDS", 1)
    assert closed_form_bound(system_of(paper())) <= bound_of(paper()) < 2.3487


@pytest.mark.slow
def test_telling_fewer_waiting_times_apart_only_lowers_the_bound(
    monkeypatch, no_cached_relaxations
):
    settings = config(1, 40, aoi(0.6, arrival=0.2, count=6))
    with_all_waits = bound_of(settings)
    monkeypatch.setattr(families, "_MAX_WORK_FOR_WAITS", 1)
    relaxation.relaxations.clear()
    assert 0.98 * with_all_waits < bound_of(settings) < with_all_waits


def test_identical_users_are_solved_once():
    users = aoi(0.5, count=40), aoi(0.5, count=2, budget=1), deadline(1, 0.1, 0.5, count=30)
    assert on_cpu_in_float64(Dual)(system_of(config(10, 9, *users))).users_per_arm.tolist() == [
        30,
        40,
        2,
    ]


@pytest.mark.slow
def test_the_relaxation_proves_infeasible_what_the_workload_condition_cannot():
    """The condition takes each link at its best, but these targets need its bad state too."""
    users = deadline(1, 0.18, 0.9, 0.02, count=9), deadline(1, 0.05, 0.8, 0.1, count=5)
    settings = config(3, 9, aoi(0.5), *users)
    system = system_of(settings)
    assert workload.workload_bound(system) > 1
    assert verdict.headroom(system).infeasible
    rows = table_of(settings | {"policies": "lagrangian", "slots": 300, "optimum": True})
    assert rows["status"].item() == "infeasible"
    assert np.isnan(rows["aoi_lower_bound"].item())


def test_gap_at_most_is_against_the_bound_at_what_was_delivered(monkeypatch):
    monkeypatch.setattr("aoi_jax.sweep.rows.has_control", lambda shape: False)
    settings = config(4, 5, aoi(0.9, 0.6), deadline(3, 1.5, 0.8, 0.5), slots=4000, optimum=True)
    for _, row in table_of(settings, policies=["round_robin", "psdpp"]).iterrows():
        settings["users"]["b"]["target"] = row["throughput.b"]
        expected = row["aoi"] / relaxed_optimum(settings, by_phase=True) - 1
        assert row["gap_at_most"] == pytest.approx(expected, abs=1e-4)
        assert row["gap_at_most"] >= row["gap"] - 1e-6


@pytest.mark.parametrize(
    ("settings", "column", "max_gap"),
    [
        (paper(), "gap", 0.003),
        slow(FOUR_USERS, "gap", 0.006),
        slow("many_users", "gap_at_most", 0.005),
        slow(ALL_AT_ONCE, "gap", 0.01),
    ],
)
def test_lagrangian_is_near_the_optimum_with_no_v(settings, column, max_gap):
    settings = aoi_jax.load_config(settings, {"optimum": True, "slots": 4e5, "warmup": 0}).to_dict()
    del settings["V"], settings["sweep"]
    loaded = aoi_jax.load_config(settings | {"policies": "lagrangian"})
    row = table_of(loaded).iloc[0]
    assert (row["status"], row["settled"]) == ("ok", True)
    assert -2 * row[f"{column}_ci95"] < row[column] < max_gap


def indices_of(user, max_age, **keys):
    """Return one user's Whittle indices by link state and age, and whether it is indexable."""
    system = system_of(config(1, max_age, user, **keys))
    (family,) = families.build_families(system, np.zeros((1, 0)))
    weights = families.objective_weights(system, system.groups[0], family)
    (indices,), (indexable,) = on_cpu_in_float64(family.arms.whittle_indices)(weights)
    layout = family.arms.layout
    return indices.reshape(layout.channel_states, *(axis.size for axis in layout.axes)), indexable


@pytest.mark.parametrize("p", [0.5, slow(1)])
def test_the_index_is_the_closed_form_far_from_the_cap(p):
    age = np.arange(1, 21)
    indices, indexable = indices_of(aoi(p, weight=3), 64)
    np.testing.assert_allclose(indices[0, :20], 3 * p * age * (age + (2 - p) / p) / 2, rtol=1e-6)
    assert indexable


@pytest.mark.slow
def test_the_index_of_a_large_arm_is_close():
    age = np.arange(1, 2901)
    indices, _ = indices_of(aoi(0.5), 3000)
    np.testing.assert_allclose(indices[0, :2900], age * (age + 3) / 4, rtol=5e-3)
    assert (np.diff(indices[0, :2900]) > 0).all()


def peer_bandit(user, max_age, **keys):
    """Build the same arm for the `markovianbandit` package, from the brute-force model.

    A state is (link state, age, wait), where the wait is None if no update is held.
    """
    model = Model(config(1, max_age, user, **keys))
    waits = [0]
    if "arrival" in user:
        waits.append(None)
        if "buffer" not in user:
            waits += range(1, max_age)
    link_states = len(model.chain(0)[0]) if "p" not in user["channel"] or keys else 1
    states = [
        (link, age, wait)
        for link in range(link_states)
        for age in range(1, max_age + 1)
        for wait in waits
        if (wait or 0) < age
    ]
    transitions = np.zeros((2, len(states), len(states)))
    rewards = np.zeros((2, len(states)))
    for action, row in np.ndindex(rewards.shape):
        link, age, wait = states[row]
        sends = bool(action and wait is not None)
        for (variables, next_link), probability in model.own_outcomes(0, (age, wait), link, sends):
            transitions[action, row, states.index((next_link, *variables))] += probability
        rewards[action, row] = -model.cost(0, age)
    return states, markovianbandit.restless_bandit_from_P0P1_R0R1(*transitions, *rewards)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("user", "keys"),
    [
        (aoi(0.9, 0.1), {}),
        (aoi(0.8, 0.2, weight=2, cost={"power": 2}), {}),
        (aoi(0, channel=THREE_STATE, cost="log"), {"knowledge": "current"}),
        (aoi(0.8, 0.3, arrival=0.5, buffer="none"), {}),
        (aoi(0.7, arrival=0.4), {}),
        (aoi(0.9, 0.4, arrival=0.3), {}),
    ],
)
def test_the_index_against_a_peer(user, keys):
    states, bandit = peer_bandit(user, 12, **keys)
    indices, indexable = indices_of(user, 12, **keys)
    assert indexable == bool(bandit.is_indexable(discount=1 - 1e-7))
    peer_indices = bandit.whittle_indices(discount=1 - 1e-7)
    for (link, age, wait), expected in zip(states, peer_indices, strict=True):
        if wait is not None:
            state = (link, age - 1, wait + 1) if "arrival" in user else (link, age - 1)
            assert indices[state] == pytest.approx(expected, rel=2e-5, abs=1e-6)


@pytest.mark.slow
def test_whittle_is_near_the_optimum_of_users_for_whom_the_closed_form_is_not_the_index():
    settings = config(1, 20, aoi(0.9, 0.6), aoi(0.8, 0.2, weight=2), aoi(0.9, 0.1), slots=1e5)
    rows = table_of(settings | {"optimum": True}, policies=["whittle", "whittle_exact"])
    by_default, exact = rows.iloc
    assert by_default["aoi"] == exact["aoi"]
    assert 0 <= exact["gap"] < 0.002


def test_a_warning_names_an_arm_that_is_not_indexable(monkeypatch):
    """One state of the second user is made active again at the highest price."""
    true_advantages_at = whittle_index._advantages_at

    def altered_advantages_at(arm, prices):
        advantage, slope = map(np.array, true_advantages_at(arm, prices))
        if arm.success_transition.max() < 0.4:
            advantage[0, -1] = prices[-1]
        return advantage, slope

    monkeypatch.setattr(whittle_index, "_advantages_at", altered_advantages_at)
    settings = config(1, 64, aoi(0.5), aoi(0.3), policies="whittle_exact", slots=100)
    _, messages = run_and_warnings(settings)
    (warning,) = (message for message in messages if "indexable" in message)
    assert warning.startswith("whittle_exact: the arm of b is not indexable")
