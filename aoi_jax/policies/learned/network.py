"""A network that tells what a delivery to each user is worth.

Users of a kind share all weights and see each other only through means and maxima, so the cost is
linear in their number. In the observations that it takes, `backlog` is the price Z/V.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.system import Channels, System

_FEATURES = 14
_MOST_UNROLLED_TERMS = 64
# Features are clipped here, and the worth grows by a fixed rule beyond, so that no user can starve.
_TRUSTED_PRICE = 20  # times the scale
_TRUSTED_AGE = 5  # times the guessed spacing of updates


class Worth(NamedTuple):
    """The cost saved by a delivery in this slot, if the user's own channel turns out bad, and good.

    A delivery needs a good channel; the other column is there for the Bellman recursion.
    """

    aoi: Float[Array, "aoi 2"]
    deadline: Float[Array, "deadline 2"]

    def savings(self, now: Observation) -> Priorities:
        """What picking each user is expected to save."""
        aoi, deadline = self.aoi[:, 1], self.deadline[:, 1]
        return Priorities(now.aoi_success * aoi, now.deadline_success * deadline)


def slot_price(system: System) -> np.float32:
    """A slot's rough worth, from even updates on channels at their best. It only sets scales."""
    aoi = np.maximum(np.maximum(*system.aoi_channels), 0.05)
    deadline = np.maximum(np.maximum(*system.deadline_channels), 0.05)
    free = max(1 - (system.target / deadline).sum() / system.mean_length, 0.15)
    even = (np.sqrt(system.weight / aoi).sum() / free) ** 2 / 2
    at_cap = (system.weight * aoi).max(initial=0) * system.max_age**2 / 2
    return np.float32(min(even, at_cap) if len(aoi) else 1)


def _channel_features(channels: Channels, good: Bool[Array, " users"]) -> list[Array]:
    success = jnp.where(good, channels.p11, channels.p01)
    return [
        4 * success - 2.5,
        2.0 * good - 1,
        4 * channels.p11 - 3,
        4 * channels.p01 - 2,
        jnp.log(success + 0.05) + 0.5,
    ]


def _aoi_inputs(
    system: System, scale: Float[AnyArray, ""], now: Observation
) -> tuple[list[Array], Float[Array, " aoi"], Float[Array, " aoi"]]:
    """Features, a first guess at the worth, and what an age beyond the trusted range adds to it."""
    usual = jnp.maximum(system.aoi_channels.stationary(), 0.05)
    spacing = jnp.clip(jnp.sqrt(2 * scale / (usual * system.weight)), 1, system.max_age)
    saved = jnp.minimum(now.age, system.max_age - 1)
    age = jnp.minimum(now.age, _TRUSTED_AGE * spacing)
    due = age / spacing
    features = [
        jnp.log(due) + 1,
        2 * jnp.minimum(due, 3) - 1,
        2 / jnp.maximum(system.max_age - age, 1),
        2 * age / system.max_age - 1,
        jnp.log(system.weight / system.weight.mean()),
        1 / now.age,
    ]
    guess = system.weight * saved * (1 + spacing / (1 + due))
    overdue = system.weight * saved * (now.age - age)
    return features + _channel_features(system.aoi_channels, now.aoi_good), guess, overdue


def _deadline_features(system: System, scale: Float[AnyArray, ""], now: Observation) -> list[Array]:
    usual = jnp.maximum(system.deadline_channels.stationary(), 0.05)
    level = jnp.log(jnp.clip(now.backlog * usual / scale, 0.02, _TRUSTED_PRICE))
    waiting = now.queue > 0
    features = [
        level,
        level * waiting,
        2.0 * waiting - 1,
        2 * now.queue / max(system.packet_distribution.shape[1] - 1, 1) - 1,
        2 * jnp.minimum(now.queue / (usual * now.slots_left), 2),
        2 * waiting / (1 + jnp.maximum(now.slots_left - now.queue, 0)),
    ]
    return features + _channel_features(system.deadline_channels, now.deadline_good)


class _Tower(eqx.Module):
    """The layers that one kind of user shares."""

    embed: eqx.nn.Linear
    own: eqx.nn.Linear
    others: eqx.nn.Linear
    head: eqx.nn.Linear

    def __init__(self, width: int, key: PRNGKeyArray) -> None:
        sizes = ((_FEATURES, width), (width, width), (2 * width, width), (width, 2))
        keys = zip(sizes, jax.random.split(key, 4), strict=True)
        layers = (eqx.nn.Linear(*size, key=own, dtype=jnp.float32) for size, own in keys)
        self.embed, self.own, self.others, head = layers
        self.head = jax.tree.map(jnp.zeros_like, head)  # training starts from the first guess

    def encode(self, features: Float[Array, "users features"]) -> Float[Array, "users width"]:
        return jax.nn.relu(jax.vmap(self.embed)(features))

    def decode(
        self, codes: Float[Array, "users width"], context: Float[Array, " context"]
    ) -> Float[Array, "users 2"]:
        return jax.vmap(self.head)(jax.nn.relu(jax.vmap(self.own)(codes) + self.others(context)))


def _product(weight: Array, inputs: Array) -> Array:
    """A matrix product for each user, as a sum. On a GPU, that fuses with the work before it."""
    return (weight[..., None, :, :] * inputs[..., None, :]).sum(axis=-1)


class Network(eqx.Module):
    aoi: _Tower
    deadline: _Tower
    context: eqx.nn.Linear

    def __init__(self, width: int, key: PRNGKeyArray) -> None:
        aoi_key, deadline_key, context_key = jax.random.split(key, 3)
        self.aoi, self.deadline = _Tower(width, aoi_key), _Tower(width, deadline_key)
        self.context = eqx.nn.Linear(4 * width, 2 * width, key=context_key, dtype=jnp.float32)

    def by_matrices(self, aoi: Array, deadline: Array) -> tuple[Array, Array]:
        """From each user's features to its two outputs."""
        with jax.default_matmul_precision("highest"):  # some devices default to 10 bits
            aoi, deadline = self.aoi.encode(aoi), self.deadline.encode(deadline)
            means = [codes.sum(axis=0) / max(len(codes), 1) for codes in (aoi, deadline)]
            maxima = [codes.max(axis=0, initial=0) for codes in (aoi, deadline)]
            context = jax.nn.relu(self.context(jnp.concatenate(means + maxima)))
            return self.aoi.decode(aoi, context), self.deadline.decode(deadline, context)

    def by_sums(self, aoi: Array, deadline: Array) -> tuple[Array, Array]:
        """The same in 6 GPU kernels in place of 15: both kinds of user take each layer together."""
        stored = lax.optimization_barrier  # ends a kernel, so that no reader repeats its work
        counts = np.array([len(aoi), len(deadline)])
        padded = [jnp.pad(own, ((0, counts.max() - len(own)), (0, 0))) for own in (aoi, deadline)]
        present = (np.arange(counts.max()) < counts[:, None])[..., None]
        both = jax.tree.map(lambda *towers: jnp.stack(towers), self.aoi, self.deadline)
        embedded = _product(both.embed.weight, stored(jnp.stack(padded))) + both.embed.bias[:, None]
        codes = stored(jax.nn.relu(embedded) * present)
        means = codes.sum(axis=1) / np.maximum(counts, 1)[:, None].astype("f4")
        pooled = stored(jnp.concatenate([means, codes.max(axis=1)]).ravel())
        context = jax.nn.relu(stored((self.context.weight * pooled).sum(-1)) + self.context.bias)
        others: Any = _product(both.others.weight, context[None])
        if len(context) <= _MOST_UNROLLED_TERMS:  # written out, the sum shares the next kernel
            terms = range(len(context))
            others = sum(both.others.weight[:, None, :, n] * context[n] for n in terms)
        parts = stored(jnp.hstack([others, _product(both.own.weight, codes)]))
        bias = (both.own.bias + both.others.bias)[:, None]
        hidden = jax.nn.relu(parts[:, :1] + parts[:, 1:] + bias)
        outputs = stored(_product(both.head.weight, hidden)) + both.head.bias[:, None]
        return outputs[0, : len(aoi)], outputs[1, : len(deadline)]

    def __call__(
        self, system: System, scale: Float[AnyArray, ""], now: Observation, bounded: bool = True
    ) -> Worth:
        """Training asks for unbounded outputs, since one at a bound would get no gradient."""
        aoi_features, guess, overdue = _aoi_inputs(system, scale, now)
        work = (now.queue / jnp.maximum(system.deadline_channels.stationary(), 0.05)).sum()
        clock = [
            4 * now.slots_left / system.shape.frame_length - 2,
            2 / now.slots_left,
            2 * jnp.minimum(work / now.slots_left, 2) - 2,
        ]
        features = aoi_features, _deadline_features(system, scale, now)
        columns = (jnp.broadcast_arrays(*own, *clock) for own in features)
        inputs = (jnp.stack(own, axis=-1).astype(jnp.float32) for own in columns)
        forms = {"default": Network.by_matrices, "cuda": Network.by_sums}
        aoi, deadline = lax.platform_dependent(self, *inputs, **forms)
        factor, share = jnp.exp(jnp.minimum(aoi, 5)), 0.75 + deadline / 4
        if bounded:
            factor, share = jnp.clip(factor, 0.1, 20), jnp.clip(share, 0.02, 1)
        # A packet is worth a share of its price, and all of it if there is no later slot for it.
        share = jnp.where((now.queue >= now.slots_left)[:, None], 1, share)
        trusted = jnp.minimum(now.backlog, _TRUSTED_PRICE * scale)[:, None]
        packets = trusted * share + (now.backlog[:, None] - trusted)
        return Worth(guess[:, None] * factor + overdue[:, None], packets)
