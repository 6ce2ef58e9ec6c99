"""The relaxation of any model, against linear programs and a peer that share nothing with it."""

import markovianbandit
import numpy as np
import pytest

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.errors import InputError, NotConverged
from aoi_jax.solvers.bound import arms, families
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound
from aoi_jax.solvers.bound.relaxation import at_one_price, max_share_of_targets
from aoi_jax.solvers.bound.sparse import group, policy_iteration, proof, whittle_index
from tests.model_oracle import Oracle
from tests.systems import THREE_STATE, aoi, config, deadline, slow, system_of

VIDEO = deadline(3, 2, 0.8, 0.5)
POWERS = [{"energy": 1, "success": 0.5}, {"energy": [3, 2], "success": 0.9}]
ONLY_COST = np.eye(len(arms.SIGNALS))[arms.COST]
NOT_INDEXABLE = 0  # the seed of the one such `dense_chain` among those below


def base(video=VIDEO, system=(), **sensor_keys):
    return config(4, 8, aoi(0.9, 0.6, **sensor_keys), video, **dict(system))


def chain(cost, idle, send, **keys):
    actions = {"idle": {"next": idle}, "send": {"next": idle, "next_if_delivered": send}}
    return {"kind": "chain", "cost": cost, "actions": actions, **keys}


def bound_of(settings, bounds=None):
    return aoi_lower_bound(system_of(settings), bounds)[0]


def arm_of(settings):
    """Return the sparse arm of a system's only user, even if a quicker kernel could serve it."""
    system = system_of(settings)
    (user,) = system.groups
    layout, lengths = families.layout_of(system, user), system.length.mass[1:]
    return on_cpu_in_float64(group.SparseArms)(user, layout, lengths).arms[0]


@pytest.mark.parametrize(
    "settings",
    [
        base(system={"budget": 3.6}),
        base(system={"minimize": "energy"}, aoi_limit=3.5),
        base(VIDEO | {"target": 0}, {"minimize": "drops"}, aoi_limit=2.2),
        slow(base(period=3, offset=4)),
        slow(base(harq=[0.5, 0.8, 0.95], target=0.6)),
        slow(base(size=2, cost={"power": 2})),
        slow(base(tracks={"states": 4, "stay": 0.7})),
        slow(base(powers=POWERS, budget=2.5, battery={"capacity": 3, "harvest": 0.7})),
        slow(
            config(
                {2: 0.3, 3: 0.7},
                5,
                aoi(0, channel=THREE_STATE, aoi_limit=3),
                aoi(0.7, weight=2),
                deadline({0: 0.2, 2: 0.8}, 0.7, 0.9, 0.3, budget=1),
                knowledge="current",
            )
        ),
    ],
)
def test_the_bound_is_the_value_of_the_relaxed_linear_program(settings):
    """That has one price for all slots. A price for each phase may then raise the bound."""
    oracle, system = Oracle(settings), system_of(settings)
    expected = oracle.relaxed()
    proved, _ = on_cpu_in_float64(at_one_price(system)[1].proven_value)()
    if system.shape.minimises_aoi:
        proved /= system.shape.aoi_users * system.mean_length
    assert expected * (1 - 1e-6) < proved < expected * (1 + 1e-7)
    assert expected * (1 - 1e-6) < bound_of(settings) < oracle.optimum() * (1 + 1e-7)


def test_equal_users_share_an_arm_and_its_constraints():
    sensor, system = aoi(0.9, 0.6, aoi_limit=4), {"transmissions": 3, "budget": 9}
    expected = Oracle(config(4, 8, sensor, sensor, VIDEO, VIDEO, VIDEO, **system)).relaxed()
    counted = config(4, 8, sensor | {"count": 2}, VIDEO | {"count": 3}, **system)
    assert bound_of(counted) == pytest.approx(expected, rel=1e-6)


def test_the_bound_at_another_usage_is_that_of_the_other_system():
    elsewhere = base(VIDEO | {"target": 1.5}, {"budget": 3})
    found = bound_of(base(system={"budget": 3.6}), np.array([1.5, 3]))
    assert found == pytest.approx(Oracle(elsewhere).relaxed(), rel=1e-6)


def random_chain(rng):
    """Return a chain with costs of both signs. Its last two states are often traps."""

    def matrix():
        rows = np.zeros((5, 5))
        for row in rows:
            row[rng.choice(5, 2, replace=False)] = 0.25, 0.75
        return np.where(is_trap[:, None], np.eye(5), rows).tolist()

    is_trap = np.append([False] * 3, rng.random(2) < 0.7)
    return chain(rng.uniform(-3, 5, 5).round(1).tolist(), matrix(), matrix(), channel={"p": 0.8})


@pytest.mark.parametrize("seed", [0, 1, 2, *map(slow, range(3, 20))])
def test_random_chains_get_the_value_from_their_start(seed):
    rng = np.random.default_rng(seed)
    settings = config(1, 2, random_chain(rng), random_chain(rng), budget=0.4)
    oracle, bound = Oracle(settings), bound_of(settings)
    assert bound == pytest.approx(oracle.relaxed(from_start=True), abs=2e-5)
    assert bound <= oracle.optimum(from_start=True) + 1e-7


def fork(leaving):
    """Return a chain that ends in one of two traps, whose costs are 1 and 9, with equal chance."""
    moves = [[1 - leaving, leaving / 2, leaving / 2], [0, 1, 0], [0, 0, 1]]
    return config(1, 2, chain([7, 1, 9], moves, moves))


def test_the_best_recurrent_class_does_not_set_the_bound():
    assert 5 - 1e-5 < bound_of(fork(0.5)) <= 5


def test_a_proof_that_falls_short_is_an_error():
    with pytest.raises(NotConverged, match="several recurrent classes"):
        bound_of(fork(1e-7))


def test_the_proof_holds_for_the_values_of_a_poor_policy():
    settings = config(1, 8, aoi(0.9, 0.6, aoi_limit=8))
    arm = arm_of(settings)
    idling = policy_iteration.always_idle(arm)
    assert idling.means[arms.COST] == pytest.approx(8)
    assert proof.proven_cost(arm, ONLY_COST, idling) <= Oracle(settings).optimum()


def test_the_share_of_the_targets_is_the_edge_of_the_relaxation():
    share = max_share_of_targets(system_of(base(aoi_limit=1.5)))
    inside, outside = (
        Oracle(base(VIDEO | {"target": 2 * share * factor}, aoi_limit=1.5)).relaxed()
        for factor in (1 - 1e-4, 1 + 1e-4)
    )
    assert inside is not None
    assert outside is None
    assert max_share_of_targets(system_of(base(aoi_limit=3.5))) == 1


def test_a_limit_that_nothing_can_meet_is_proved_infeasible():
    least = Oracle(config(1, 8, aoi(0.9, 0.6))).optimum()
    for factor, share in (0.999, 0), (1.001, 1):
        settings = config(1, 8, aoi(0.9, 0.6, aoi_limit=factor * least))
        assert max_share_of_targets(system_of(settings)) == share
        assert bound_of(settings) == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
def test_a_steep_cost_keeps_its_digits_in_sparse_arms():
    sensors = [aoi(0.9, 0.6, cost={"exponential": 2}), aoi(0.8, cost={"exponential": 2})]
    in_one_packet = [sensor | {"size": 1} for sensor in sensors]
    expected = bound_of(config(1, 80, *sensors))
    assert bound_of(config(1, 80, *in_one_packet)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("user", "max_age", "words"),
    [
        (aoi(0.5, size=3), 300, "has 270,900 states"),
        ({"kind": "flow", "deadline": 14, "channel": {"p": 0.5}}, 2, "has 16,384 states"),
        (
            aoi(0.5, size=3, count=200, weight={"from": 1, "to": 2}),
            100,
            "6,060,000 states together",
        ),
    ],
)
def test_arms_that_are_too_large_are_refused_before_they_are_built(
    user, max_age, words, monkeypatch
):
    system = system_of(config(1, max_age, user | {"target": 0.0005}, minimize="energy"))
    assert words in families.why_too_large(system)
    assert max_share_of_targets(system) == 1
    monkeypatch.delattr(group, "tabulate")
    with pytest.raises(InputError, match=words):
        aoi_lower_bound(system)


@pytest.mark.parametrize(("max_age", "tolerance"), [(64, 1e-6), slow(1000, 1e-3)])
def test_the_index_of_a_plain_age_is_the_closed_form(max_age, tolerance):
    arm = arm_of(config(1, max_age, aoi(0.5)))
    indices, is_indexable = whittle_index.whittle_indices(arm, 3 * ONLY_COST)
    age = np.arange(1, max_age - 40)
    np.testing.assert_allclose(indices[age - 1], 3 * age * (age + 3) / 4, rtol=tolerance)
    assert is_indexable


def dense_chain(seed):
    rng = np.random.default_rng(seed)
    idle, send = 0.98 * rng.dirichlet([0.15] * 4, (2, 4)) + 0.005
    return rng.uniform(0, 1, 4), idle, send


def indices_and_peer(seed):
    cost, idle, send = dense_chain(seed)
    arm = arm_of(config(1, 2, chain(cost.tolist(), idle.tolist(), send.tolist())))
    peer = markovianbandit.restless_bandit_from_P0P1_R0R1(idle, send, -cost, -cost)
    return *whittle_index.whittle_indices(arm, ONLY_COST), peer


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_indices_of_random_chains_against_a_peer(seed):
    indices, is_indexable, peer = indices_and_peer(seed)
    assert is_indexable == bool(peer.is_indexable()) == (seed != NOT_INDEXABLE)
    if is_indexable:
        np.testing.assert_allclose(indices, peer.whittle_indices(), rtol=1e-5, atol=1e-7)
