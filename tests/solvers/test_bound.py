"""The bound at any size, and the policies that come from the users' own DPs."""

import markovianbandit
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import aoi_jax
from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.solvers.bound import arms, subproblems, whittle_index
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound, closed_form_bound
from aoi_jax.solvers.bound.dual import Market
from aoi_jax.solvers.bound.relaxation import at_one_price, most_of_targets, solved
from aoi_jax.solvers.bound.whittle_index import whittle_indices
from aoi_jax.solvers.feasibility import verdict
from tests.brute_force import Model
from tests.systems import (
    ALL_AT_ONCE,
    FOUR,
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


def bound_of(given):
    return aoi_lower_bound(system_of(given))[0]


@pytest.mark.parametrize(
    ("given", "expected"), [(paper(), 2.3487), slow(FOUR, 5.4203), slow("many_users", 27.7426)]
)
def test_reference_bounds(given, expected):
    assert bound_of(given) == pytest.approx(expected, abs=6e-5)


def relaxed_program(given, by_slot):
    """Each user's own occupation measure, joined by rows that count the attempts."""
    whole, blocks = Model(given), []
    for name, user in given["users"].items():
        # A budget that never binds lets the user idle, and counts its attempts.
        alone = Model(given | {"users": {name: {"budget": 1e3} | user}})
        blocks.append((alone, *alone._occupation_program()))
    lengths = whole.lengths.items()
    slots = {
        left: sum(p for own, p in lengths if own >= left)
        for left in range(1, max(whole.lengths) + 1)
    }
    attempts = np.hstack(
        [[-used[-1] * (own.slots_left == left) for left in slots] for own, *_, used in blocks]
    )
    room = whole.transmissions * np.array([*slots.values()])
    attempts, room = (attempts, room) if by_slot else (attempts.sum(axis=0)[None], [room.sum()])
    models, balances, totals, costs, used = zip(*blocks, strict=True)
    most = [own.bounds("budget") - own.bounds("target") for own in models]
    rows = sparse.vstack(
        [-sparse.block_diag(list(map(sparse.coo_array, used))), sparse.coo_array(attempts)]
    )
    found = linprog(
        np.hstack(costs),
        rows,
        np.hstack([*most, room]),
        sparse.block_diag(balances),
        np.hstack(totals),
    )
    return found.fun / whole.mean_length / len(whole.aoi) if found.success else None


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 14))])
def test_the_bound_on_random_systems(seed):
    given = random_features(seed)
    if (expected := relaxed_program(given, by_slot=True)) is None:
        assert most_of_targets(system_of(given)) < 1
        return
    assert most_of_targets(system_of(given)) > 1 - 1e-9
    assert expected * (1 - 1e-4) <= bound_of(given) <= expected * (1 + 1e-7)
    assert bound_of(given) <= (Model(given).optimal_aoi() or np.inf) * (1 + 1e-7)
    everyone = given | {"transmissions": len(given["users"])}
    assert bound_of(everyone) == pytest.approx(Model(everyone).optimal_aoi(), rel=1e-6, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("frames", [5, {4: 0.5, 6: 0.5}])
def test_a_price_for_each_slot_is_kept_where_it_is_tighter(frames):
    given = config(frames, 12, aoi(0.9, 0.6), deadline(3, 2.75, 0.9, 0.6))
    by_slot, even = (relaxed_program(given, own) for own in (True, False))
    assert by_slot > 1.003 * even
    assert bound_of(given) == pytest.approx(by_slot, rel=1e-4)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (config(1, 5000, aoi(1, count=3000), transmissions=2), (1500 + 1) / 2),
        (config(1, 9, aoi(1, count=30)), 9 - (9 - 5) * 9 / 30),  # most stay at the cap
        (config(1, 9, aoi(0), aoi(1)), (9 + 1) / 2),
        slow(config(1, 9, aoi(0, 1)), 1.5),
        slow(
            config(
                1,
                9,
                aoi(
                    0,
                    channel={
                        "transition": [[1, 0], [0, 1]],
                        "success": [0, 1],
                        "start": [0.25, 0.75],
                    },
                ),
            ),
            3,
        ),
        slow(config(1, 90, aoi(0.8, cost={"exponential": 2})), 0.8 * 2 / (1 - 0.2 * 2)),
        slow(config(1, 2000, aoi(0.9999, 0.0001)), 906.978),
        slow(config(1, 1200, aoi(1), deadline(1, 0.999, 1)), 500.5),
        slow(config(1, 500, aoi(0.5, arrival=0.3)), 1 / 0.5 + 1 / 0.3 - 1),
    ],
)
def test_hard_chains_against_closed_forms(given, expected):
    system = system_of(given)
    market, bounds, (best, *_) = at_one_price(system)
    proved = on_cpu_in_float64(market.floor)(best) + best.prices @ market.least(bounds)
    assert expected * (1 - 2e-5) < proved / system.shape.aoi_users < expected * (1 + 1e-6)


def test_the_bound_holds_however_little_is_solved(monkeypatch):
    monkeypatch.setattr(subproblems, "_MOST_IMPROVEMENTS", 1)
    monkeypatch.setattr("aoi_jax.solvers.bound.relaxation._ROUNDS", 1)
    solved.clear()
    assert closed_form_bound(system_of(paper())) <= bound_of(paper()) < 2.3487
    solved.clear()


@pytest.mark.slow
def test_fewer_waits_only_lower_the_bound(monkeypatch):
    given = config(1, 40, aoi(0.6, arrival=0.2, count=6))
    whole = bound_of(given)
    monkeypatch.setattr(arms, "_WORK_FOR_WAITS", 1)
    solved.clear()
    assert 0.98 * whole < bound_of(given) < whole
    solved.clear()


def test_identical_users_are_solved_once():
    users = aoi(0.5, count=40), aoi(0.5, count=2, budget=1), deadline(1, 0.1, 0.5, count=30)
    assert Market(system_of(config(10, 9, *users))).copies.tolist() == [30, 40, 2]


@pytest.mark.slow
def test_it_proves_infeasible_what_the_workload_condition_cannot():
    """That takes each link at its best. But these targets need attempts in the bad state too."""
    users = deadline(1, 0.18, 0.9, 0.02, count=9), deadline(1, 0.05, 0.8, 0.1, count=5)
    system = system_of(given := config(3, 9, aoi(0.5), *users))
    assert verdict.workload.workload_bound(system) > 1
    assert verdict.headroom(system).infeasible
    rows = table_of(given | {"policies": "lagrangian", "slots": 300, "optimum": True})
    assert (rows["status"].item(), np.isnan(rows["aoi_lower_bound"].item())) == ("infeasible", True)


def test_gap_at_most_is_against_the_bound_at_what_was_delivered():
    given = config(4, 5, aoi(0.9, 0.6), deadline(3, 1.5, 0.8, 0.5), slots=4000, optimum=True)
    for _, row in table_of(given, policies=["round_robin", "psdpp"]).iterrows():
        given["users"]["b"]["target"] = row["throughput.b"]
        expected = row["aoi"] / relaxed_program(given, by_slot=True) - 1
        assert row["gap_at_most"] == pytest.approx(expected, abs=1e-4)
        assert row["gap_at_most"] >= row["gap"] - 1e-6


@pytest.mark.parametrize(
    ("given", "column", "most"),
    [
        (paper(), "gap", 0.003),
        slow(FOUR, "gap", 0.006),
        slow("many_users", "gap_at_most", 0.005),
        slow(ALL_AT_ONCE, "gap", 0.01),
    ],
)
def test_lagrangian_is_near_the_optimum_with_no_v(given, column, most):
    given = aoi_jax.load_config(given, {"optimum": True, "slots": 4e5, "warmup": 0}).to_dict()
    del given["V"], given["sweep"]
    config = aoi_jax.load_config(given | {"policies": "lagrangian"})
    assert config.to_dict()["policies"][0]["V"] == "auto"
    row = table_of(config).iloc[0]
    assert (row["status"], row["settled"]) == ("ok", True)
    assert -2 * row[f"{column}_ci95"] < row[column] < most


def indices_of(user, max_age, **keys):
    system = system_of(config(1, max_age, user, **keys))
    (family,) = arms.families(system, np.zeros((1, 0)))
    indices, indexable = on_cpu_in_float64(whittle_indices)(family.arms)
    return indices[..., 0], indexable[0]


@pytest.mark.parametrize("p", [0.5, slow(1)])
def test_the_index_is_the_closed_form_far_from_the_cap(p):
    age, (indices, indexable) = np.arange(1, 21), indices_of(aoi(p, weight=3), 64)
    np.testing.assert_allclose(indices[0, :20], 3 * p * age * (age + (2 - p) / p) / 2, rtol=1e-6)
    assert indexable


@pytest.mark.slow
def test_the_index_of_a_large_arm_is_close():
    age, (indices, _) = np.arange(1, 2901), indices_of(aoi(0.5), 3000)
    np.testing.assert_allclose(indices[0, :2900], age * (age + 3) / 4, rtol=5e-3)
    assert (np.diff(indices[0, :2900]) > 0).all()


def peer_bandit(user, max_age, **keys):
    model = Model(config(1, max_age, user, **keys))
    waits = [0] + [None] * ("arrival" in user)
    waits += list(range(1, max_age)) * ("arrival" in user and "buffer" not in user)
    links = range(len(model.chain(0)[0]) if "p" not in user["channel"] or keys else 1)
    states = [
        (c, a, z) for c in links for a in range(1, max_age + 1) for z in waits if (z or 0) < a
    ]
    moves, rewards = np.zeros((2, len(states), len(states))), np.zeros((2, len(states)))
    for sends, row in np.ndindex(rewards.shape):
        c, a, z = states[row]
        for (level, seen), chance in model.own_outcomes(
            0, (a, z), c, bool(sends and z is not None)
        ):
            moves[sends, row, states.index((seen, *level))] += chance
        rewards[sends, row] = -model.cost(0, a)
    return states, markovianbandit.restless_bandit_from_P0P1_R0R1(*moves, *rewards)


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
    for (c, a, z), expected in zip(states, bandit.whittle_indices(discount=1 - 1e-7), strict=True):
        if z is not None:
            found = indices[c, a - 1, z + 1] if "arrival" in user else indices[c, a - 1]
            assert found == pytest.approx(expected, rel=2e-5, abs=1e-6)


@pytest.mark.slow
def test_the_true_index_reaches_the_optimum_where_the_closed_form_does_not():
    given = config(1, 20, aoi(0.9, 0.6), aoi(0.8, 0.2, weight=2), aoi(0.9, 0.1), slots=1e5)
    closed, true = table_of(given | {"optimum": True}, policies=["whittle", "whittle_exact"]).iloc
    assert closed["gap"] > 0.15
    assert abs(true["gap"]) < 2 * true["gap_ci95"]


def test_a_warning_names_an_arm_that_is_not_indexable(monkeypatch):
    """One state is made to pay again at the highest price."""
    nets = whittle_index._nets

    def spoilt(arm, prices):
        net, slope = map(np.array, nets(arm, prices))
        net[0, -1] = prices[-1] if arm.source.weight == 7 else net[0, -1]
        return net, slope

    monkeypatch.setattr(whittle_index, "_nets", spoilt)
    given = config(1, 64, aoi(0.5), aoi(0.5, weight=7), policies="whittle_exact", slots=100)
    (warning,) = (own for own in run_and_warnings(given)[1] if "indexable" in own)
    assert warning.startswith("whittle_exact: the arm of b is not indexable")
