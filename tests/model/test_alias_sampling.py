"""The alias tables from which chains of many states are sampled."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.model.sampling import DRAW_RANGE, AliasTable
from aoi_jax.report.confidence import half_width


@pytest.mark.parametrize("choices", [1, 2, 3, 8, 37])
def test_each_value_gets_its_share_of_the_draws(choices):
    rng = np.random.default_rng(choices)
    mass = rng.random((50, choices)) ** 20 * (rng.random((50, choices)) < 0.7)
    mass[:, 0] += 1e-3
    mass /= mass.sum(axis=1, keepdims=True)
    values = rng.permuted(np.tile(np.arange(choices), (50, 1)), axis=1)
    last_draws, both = np.moveaxis(AliasTable.of(values, mass).entries.astype(int), -1, 0)
    width = DRAW_RANGE // both.shape[1]
    first = last_draws + 1 - width * np.arange(both.shape[1])
    assert ((first >= 0) & (first <= width)).all()
    for row in range(50):
        draws = np.bincount(both[row] & 0xFFFF, first[row], choices)
        draws += np.bincount(both[row] >> 16, width - first[row], choices)
        np.testing.assert_allclose(draws[values[row]], mass[row] * DRAW_RANGE, rtol=0, atol=1.01)
        assert not draws[values[row][mass[row] == 0]].any()


@pytest.mark.parametrize("backend", ["auto", pytest.param("xla", marks=pytest.mark.slow)])
def test_dense_chains_have_their_stationary_cost(backend):
    """Two unequal users take turns, so each one's chain has a period of two slots."""
    rng, states, p = np.random.default_rng(0), 11, 0.7
    users, expected = {}, []
    for name in "ab":
        idle, missed, delivered = rng.dirichlet(np.full(states, 0.3), (3, states))
        cost = rng.random(states) * 10
        sending = {"next": missed.tolist(), "next_if_delivered": delivered.tolist()}
        actions = {"idle": {"next": idle.tolist()}, "send": sending}
        users[name] = {"kind": "chain", "cost": cost.tolist(), "actions": actions}
        users[name]["channel"] = {"p": p}
        in_its_turn = (1 - p) * missed + p * delivered
        before_its_turn = np.linalg.matrix_power(in_its_turn @ idle, 200)[0]
        expected.append((before_its_turn + before_its_turn @ in_its_turn) @ cost / 2)
    settings = {"users": users, "policies": "round_robin", "slots": 20_000, "warmup": 100}
    costs = aoi_jax.run(settings, backend=backend)["mean_cost"].values.reshape(2, -1)
    assert (abs(costs.mean(axis=1) - expected) < 2 * half_width(costs)).all()
