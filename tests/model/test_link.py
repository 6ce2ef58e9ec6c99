"""A link samples outcomes with the probabilities of its channel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aoi_jax.config.schema.channels import Bernoulli, GilbertElliott
from aoi_jax.model.link import Link
from aoi_jax.model.sampling import DRAW_RANGE
from tests import toys


def test_a_link_steps_as_its_channel_says():
    fading = toys.Fading(best=0.95)
    channels = [GilbertElliott(p11=0.9, p01=0.25), Bernoulli(p=0.35), fading]
    link = jax.tree.map(jnp.asarray, Link.build(channels))
    # Every probability is a multiple of 1/200, so evenly spaced draws give each its exact share.
    draws = jnp.asarray((np.arange(2000) + 0.5) * DRAW_RANGE / 2000, jnp.uint32)
    draws_by_user = jnp.tile(draws[:, None], len(channels))
    step_for_each_draw = jax.vmap(link.step, (None, 0))
    for seen in range(link.states):
        success, state = step_for_each_draw(jnp.full(len(channels), seen), draws_by_user)
        for user, channel in enumerate(channels):
            if seen >= len(channel.matrix()):
                continue
            success_by_state = channel.success_by_state() or [0, 1]
            for next_state, probability in enumerate(channel.matrix()[seen]):
                reached = state[:, user] == next_state
                assert reached.mean() == pytest.approx(probability)
                joint_probability = probability * success_by_state[next_state]
                assert (reached & success[:, user]).mean() == pytest.approx(joint_probability)
    np.testing.assert_allclose(fading.stationary(), np.array([2, 3, 2]) / 7)
