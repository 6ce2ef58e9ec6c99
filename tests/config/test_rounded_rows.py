"""Rows of probabilities that are off by printed rounding are rescaled, and others are refused."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.config.schema.channels import Markov
from aoi_jax.config.schema.distributions import Distribution, probabilities


def users_with(row):
    """Return a user for each key that takes a row of probabilities."""
    matrix, ones = [row] * len(row), [1] * len(row)
    table = dict(enumerate(row, 1))
    actions = {"idle": {"next": matrix}, "poke": {"next": matrix, "next_if_delivered": matrix}}
    return [
        {"kind": "chain", "cost": list(range(len(row))), "actions": actions},
        {"kind": "aoi", "channel": {"transition": matrix, "success": ones, "start": row}},
        {"kind": "deadline", "packets": table, "target": 0.5, "channel": {"p": 1}},
    ]


def config_of(user):
    return {"frame_length": 20, "max_age": 5, "users": {"u": user}, "policies": ["lagrangian"]}


@pytest.mark.parametrize(
    "row",
    [
        [0.333333] * 3,
        [0.33] * 3,
        [0.17] * 6,
        [0.1429] * 7,
        [0.667, 0.333, 0.000123],
        [0.9, 0.1, 1 - 0.9 - 0.1],
        [1 + 2e-16, 0],
    ],
)
def test_a_rounded_row_is_rescaled(row):
    for user in users_with(row):
        aoi_jax.load_config(config_of(user))
    expected = np.maximum(row, 0) / sum(row)
    channel = Markov(transition=[row] * len(row), success=[1] * len(row), start=row)
    np.testing.assert_allclose(channel.matrix(), [expected] * len(row), rtol=1e-12)
    mass = probabilities(Distribution(table=dict(enumerate(row))))
    np.testing.assert_allclose(mass, np.trim_zeros(expected, "b"), rtol=1e-12)


@pytest.mark.parametrize("form", [".3f", ".6f", ".3g", ".6g", ".4e"])
def test_any_printed_row_is_accepted(form):
    for row in np.random.default_rng(0).dirichlet([3] * 5, 200):
        printed = {count: format(entry, form) for count, entry in enumerate(row)}
        np.testing.assert_allclose(probabilities(Distribution(table=printed)), row, atol=2e-3)


@pytest.mark.parametrize(
    "row",
    [
        [0.5, 0.4],
        [0.3] * 3,
        [0.9, 0.09],
        [0.999, 0.0001],
        [0.99, 0, 0],
        [0.333333, 0.333333, 0.333],
        [0.06] * 16,
        [0, 0],
        [1.001, -0.001],
    ],
)
def test_a_wrong_row_is_refused(row):
    for user in users_with(row):
        with pytest.raises(aoi_jax.InputError, match=r"Make it sum to 1|is not a probability"):
            aoi_jax.load_config(config_of(user))


def test_a_rounded_start_is_taken_for_the_stationary_distribution():
    channel = Markov(transition=[[0.8, 0.2], [0.1, 0.9]], success=[0, 1], start=[0.33, 0.67])
    np.testing.assert_allclose(channel.stationary(), [1 / 3, 2 / 3])


def test_the_optimum_is_that_of_the_rescaled_chain():
    """Each of the costs 0, 1 and 2 is paid a third of the time."""
    config = {"users": {"machine": users_with([0.33] * 3)[0]}}
    assert float(aoi_jax.optimum(config)["aoi"]) == pytest.approx(1, abs=1e-6)
