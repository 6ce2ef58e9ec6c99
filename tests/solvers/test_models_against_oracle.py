"""The optimum, the bound and `optimal` for user models, against the LPs of `model_oracle.py`."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound
from tests.model.test_user_models import BATTERY, HARQ, POWERS, TRACKS, flow, machine
from tests.model_oracle import Oracle
from tests.systems import aoi, config, deadline, run_and_warnings, slow, system_of


def base(sensor=None, target=2, **keys):
    return config(4, 8, aoi(0.9, 0.6, **sensor or {}), deadline(3, target, 0.8, 0.5), **keys)


THREE_FLOWS = (
    flow(4, 0.5, period=4),
    flow(4, 0.5, period=4, offset=2),
    flow(3, 0.7, arrival=0.3, weight=2),
)
# Each has a config, its optimum and its relaxed value, from a third implementation.
REFERENCES = {
    "period": (base({"period": 3, "offset": 1}), 2.710689, 2.307394),
    "harq": (base({"harq": HARQ}), 4.119297, 3.665627),
    "size": (base({"size": 2}), 5.170172, 4.718345),
    "tracks": (base({"tracks": TRACKS}), 0.755660, 0.570125),
    "powers": (base({"powers": POWERS, "budget": 2.5}), 3.236313, 3.076513),
    "battery": (base({"battery": BATTERY}), 2.854078, 2.853215),
    "ack": (base(knowledge="ack"), 2.506457, 2.344922),
    "shared budget": (base(budget=3.6), 2.957679, 2.719517),
    "energy": (base({"aoi_limit": 3.5}, minimize="energy"), 3.354693, 3.274213),
    "drops": (base({"aoi_limit": 2.2}, target=0, minimize="drops"), 1.152144, 0.999323),
    "harq alone": (config(1, 40, aoi(1, harq=HARQ, budget=0.4)), 3.091209, 3.091209),
    "tracks alone": (
        config(1, 60, aoi(0.8, tracks={"states": 7, "stay": 0.8}, budget=0.1)),
        2.671336,
        2.671336,
    ),
    "battery alone": (
        config(1, 60, aoi(1, battery={"capacity": 1, "harvest": 0.2})),
        4.701052,
        4.701052,
    ),
    "flow and chain": (
        config(1, 1, flow(5, 0.7, period=3, arrival=0.8, target=0.2), machine(0.8)),
        0.227058,
        0.227058,
    ),
    "three flows": (config(1, 1, *THREE_FLOWS, minimize="drops"), 0.242761, 0.232241),
}


def references(*quick):
    return [name if name in quick else slow(name) for name in REFERENCES]


def objective_of(run_config):
    return "aoi" if run_config.get("minimize", "aoi") == "aoi" else "objective"


def optimum_of(run_config):
    return float(aoi_jax.optimum(run_config)[objective_of(run_config)])


def bound_of(run_config):
    """Return the bound that a sweep reports, without compiling the sweep's rollout."""
    return float(aoi_lower_bound(system_of(run_config))[0])


def close_to(value):
    return pytest.approx(value, rel=2e-5, abs=2e-6)


def assert_between(bound, relaxed, optimum):
    assert relaxed - 1e-4 * max(1, abs(relaxed)) <= bound <= optimum + 1e-6 * max(1, abs(optimum))


@pytest.mark.parametrize("name", references(*REFERENCES.keys() - {"ack", "battery", "size"}))
def test_the_oracle_gives_the_reference_values(name):
    run_config, optimum, relaxed = REFERENCES[name]
    oracle = Oracle(run_config)
    assert (oracle.optimum(), oracle.relaxed()) == pytest.approx((optimum, relaxed), abs=1e-6)


# Compiling a rollout takes longer than solving, so only these are also simulated.
SIMULATED = "harq", "powers", "drops", "flow and chain"


@pytest.mark.parametrize("name", [slow(name) for name in REFERENCES if name not in SIMULATED])
def test_the_optimum_and_the_bound(name):
    run_config, optimum, relaxed = REFERENCES[name]
    assert optimum_of(run_config) == close_to(optimum)
    assert_between(bound_of(run_config), relaxed, optimum)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATED)
def test_a_sweep_reports_both_and_the_optimal_policy_attains_the_optimum(name):
    run_config, optimum, relaxed = REFERENCES[name]
    keys = {"policies": ["optimal"], "optimum": True, "slots": 40_000, "warmup": 2000}
    results, _ = run_and_warnings(run_config | keys)
    row, objective = aoi_jax.summary(results).iloc[0], objective_of(run_config)
    assert row["status"] == "ok"
    assert row[f"{objective}_optimal"] == close_to(optimum)
    assert_between(row[f"{objective}_lower_bound"], relaxed, optimum)
    # Two half-widths are about four standard errors.
    assert abs(row[objective] - optimum) <= 2 * row[f"{objective}_ci95"] < 0.05 * optimum


def random_matrix(rng, states, entries):
    """Return a transition matrix with so many entries in each row."""
    matrix = np.zeros((states, states))
    for row in matrix:
        tenths = 1 + rng.multinomial(10 - entries, np.ones(entries) / entries)
        row[rng.choice(states, entries, replace=False)] = tenths / 10
    return matrix


def random_chain(rng, structure):
    """Return a chain with two ways to send, and costs of either sign.

    A "dense" one can go from any state to any other. A "periodic" one alternates between two
    halves of its states. A "sparse" one has sure moves, so it may well have several recurrent
    classes, and states that it can never return to.
    """
    states = 3 if structure == "dense" else 4

    def matrix():
        if structure == "periodic":
            zeros = np.zeros((2, 2))
            blocks = [[zeros, random_matrix(rng, 2, 2)], [random_matrix(rng, 2, 2), zeros]]
            return np.block(blocks).tolist()
        return random_matrix(rng, states, states if structure == "dense" else 1).tolist()

    actions = {"idle": {"next": matrix()}}
    for name in ("low", "high"):
        energy = float(rng.choice([0.5, 1, 3]))
        actions[name] = {"energy": energy, "next": matrix(), "next_if_delivered": matrix()}
    return {
        "kind": "chain",
        "cost": rng.integers(-5, 6, states).tolist(),
        "start": int(rng.integers(states)),
        "weight": float(rng.choice([0.5, 1, 3])),
        "actions": actions,
        "channel": {"p": round(rng.uniform(0.3, 0.95), 2)},
    }


def random_system(seed, structure, minimize, transmissions=1):
    """Return two chains and a flow, with each kind of constraint. Seeds change only numbers."""
    rng = np.random.default_rng(seed)
    first, second = random_chain(rng, structure), random_chain(rng, structure)
    first |= {"budget": round(rng.uniform(0.2, 2), 2), "target": round(rng.uniform(0, 0.3), 2)}
    second["aoi_limit"] = round(np.mean(second["cost"]) + rng.uniform(-0.5, 1), 2)
    packets = flow(2, 0.7, arrival=0.8, weight=2, target=round(rng.uniform(0, 0.5), 2))
    keys = {"minimize": minimize, "transmissions": transmissions}
    return config(2, 1, first, second, packets, budget=round(rng.uniform(1, 2.5), 2), **keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "minimize", "transmissions"),
    [("dense", "energy", 2), ("periodic", "drops", 1), ("sparse", "aoi", 1)],
)
def test_random_chains(structure, minimize, transmissions):
    feasible, infeasible = 0, 0
    # With the last two, a usage that is only rounding error must not set the scale of an LP's row.
    for seed in [*range(8), *([12, 19] if structure == "sparse" else [])]:
        run_config = random_system(seed, structure, minimize, transmissions)
        oracle, from_start = Oracle(run_config), structure == "sparse"
        optimum = oracle.optimum(from_start)
        if optimum is None:
            infeasible += 1
            with pytest.raises(aoi_jax.InputError, match=r"infeasible|aoi_limit"):
                optimum_of(run_config)
        else:
            feasible += 1
            assert optimum_of(run_config) == close_to(optimum), seed
            assert_between(bound_of(run_config), oracle.relaxed(from_start), optimum)
    assert feasible >= 5
    assert infeasible >= 1


def fork(if_idle, if_failed, if_delivered, **keys):
    """Return a chain that leaves state 0 by these rows, for a state that costs 1 or 5 for ever."""
    ends = [[0, 1, 0], [0, 0, 1]]
    send = {"next": [if_failed, *ends], "next_if_delivered": [if_delivered, *ends]}
    actions = {"idle": {"next": [if_idle, *ends]}, "send": send}
    return {"kind": "chain", "cost": [3, 1, 5], "actions": actions, "channel": {"p": 0.6}, **keys}


TO_CHEAP, TO_DEAR, TO_EITHER = [0, 1, 0], [0, 0, 1], [0, 0.5, 0.5]


@pytest.mark.parametrize(
    ("user", "value"),
    [
        slow(fork(TO_EITHER, TO_EITHER, TO_EITHER), 3),
        slow(fork(TO_DEAR, TO_DEAR, TO_CHEAP), 0.6 * 1 + 0.4 * 5),
        slow(fork(TO_DEAR, TO_DEAR, TO_CHEAP, start=2), 5),
        slow(fork(TO_DEAR, [1, 0, 0], TO_CHEAP), 1),
    ],
)
def test_several_recurrent_classes_do_not_give_the_best_one(user, value):
    run_config = config(1, 1, user)
    assert Oracle(run_config).optimum(from_start=True) == close_to(value)
    assert optimum_of(run_config) == close_to(value)
    assert_between(bound_of(run_config), value, value)


@pytest.mark.slow
def test_a_limit_that_only_the_best_class_meets_is_infeasible():
    def limited(aoi_limit):
        return config(1, 1, fork(TO_DEAR, TO_DEAR, TO_CHEAP, aoi_limit=aoi_limit))

    assert optimum_of(limited(2.61)) == close_to(2.6)
    with pytest.raises(aoi_jax.InputError, match="aoi_limit"):
        optimum_of(limited(2.59))
