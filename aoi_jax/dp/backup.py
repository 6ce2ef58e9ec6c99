"""One Bellman backup on the grid, from the model's parts. No state-by-state matrix is built.

Each source pulls the values along its own axes, and each link averages over its own. Arrays end
with a batch axis, and a system's parameters may end with that axis too.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int8

from aoi_jax.dp.grid import Grid
from aoi_jax.model import moves
from aoi_jax.model.chance import AnyArray
from aoi_jax.model.link import Link
from aoi_jax.model.source import Source
from aoi_jax.model.system import System

_FUSED_CHANNEL_STATES = 4
TIE = 1e-13  # relative to the largest cost that a frame can have


class Prices(NamedTuple):
    """A slot costs V times the users' cost after it, less Z times each usage that is held to a
    lower bound, plus Z times each that is held to an upper one."""

    V: Float[AnyArray, " batch"]
    backlog: Float[AnyArray, "constraints batch"]


def tie_margin(system: System, prices: Prices) -> Float[AnyArray, " batch"]:
    largest_slot_cost = prices.V * system.largest_cost + prices.backlog.sum(axis=0)
    return TIE * system.shape.frame_length * largest_slot_cost


def can_pick(grid: Grid, system: System, slots_left: Any) -> list[Bool[AnyArray, "..."]]:
    users = enumerate(system.each_user())
    return [source.can_send(grid.levels(user, slots_left)) for user, (source, _) in users]


def _chances(grid: Grid, user: int, link: Link, successes_only: bool) -> dict[int, Array]:
    """The chance of each next state of a link. A link without an axis has only state 0."""
    chances: dict[int, Any] = {}
    states = grid.shape.members[user].link_states
    for number, (succeeds, state) in enumerate(link.outcomes):
        if (succeeds or not successes_only) and (state < states or states == 1):
            chance, state = link.law.mass[:, number], state % states
            chances[state] = chances[state] + chance if state in chances else chance
    return {state: grid.by_channel(user, chance) for state, chance in chances.items()}


def _average_links(
    grid: Grid, links: Sequence[Link], values: Array, known: dict[int, int]
) -> Array:
    """Average over the links' next states, given those seen. Some may be `known` already."""
    axes = {user: own for user, own in grid.layout if own.axis.name == "channel"}
    for user in known.keys() & axes.keys():
        values = axes[user].at(values, known[user])
    for user, axis in axes.items():
        if user not in known:
            total = base = axis.at(values, 0)
            for state, chance in _chances(grid, user, links[user], successes_only=False).items():
                if state > 0:
                    total = total + chance * (axis.at(values, state) - base)
            values = total
    return values


def idle_value_and_savings(
    grid: Grid, system: System, prices: Prices, later: Float[Array, "*sizes batch"], slots_left: Any
) -> tuple[Float[Array, "..."], list[Float[Array, "..."]]]:
    """The cost to go if no one sends, and by how much picking each user is expected to lower it."""
    sources, links = zip(*system.each_user(), strict=True)
    users = range(len(sources))

    def pull(values: Array, movers: Sequence[int], receiver: int | None) -> Array:
        for user in movers:
            source: Source = sources[user]
            own = source.after_delivery() if user == receiver else source.after_no_delivery()
            values = moves.pull(own, values, grid.axes(user), slots_left)
        return values

    # Moves and averages commute. XLA stores what is moved, and fuses the averages after it into
    # the last pass, with a read for each channel state. With many channel states, one user's move
    # waits until after the averages, so that those are stored too.
    many = grid.channel_states > _FUSED_CHANNEL_STATES
    late = [min(grid.shape.deadline_users, users[-1])] * many
    early = [user for user in users if user not in late]

    def expected(known: dict[int, int], receiver: int | None) -> Array:
        averaged = _average_links(grid, links, pull(later, early, receiver), known)
        return pull(averaged, late, receiver)

    idle, savings = system.discount * expected({}, None), []
    for user, source in enumerate(sources):
        saving, at_once = [], []  # terms that any attempt earns, and terms that a delivery earns
        if source.weight is not None:
            cost = source.cost(grid.levels(user, slots_left)["age"].astype(later.dtype))
            cost = jnp.reshape(cost, (1,) * (later.ndim - cost.ndim) + cost.shape)
            unserved, price = pull(cost, [user], None), prices.V * source.weight
            idle = idle + price * unserved
            at_once.append(price * (unserved - pull(cost, [user], user)))
        for backlog, sign, usage in zip(
            prices.backlog, grid.shape.signs, grid.shape.constraints, strict=True
        ):
            if usage.user == user:
                saving += [sign * usage.attempt * backlog] * bool(usage.attempt)
                at_once += [sign * usage.delivery * backlog] * bool(usage.delivery)
        for state, chance in _chances(grid, user, links[user], successes_only=True).items():
            afterwards = expected({user: state}, None) - expected({user: state}, user)
            saving.append(chance * sum(at_once, system.discount * afterwards))
        savings.append(functools.reduce(jnp.add, saving))
    return idle, savings


def backup(
    grid: Grid,
    system: System,
    prices: Prices,
    later: Float[Array, "*sizes batch"],
    slots_left: Any,
    margin: Float[Array, " #batch"],
) -> tuple[Float[Array, "*sizes batch"], Int8[Array, "*sizes batch"]]:
    """The optimal cost to go and the pick. A later user must win by `margin` to be picked."""
    idle, savings = idle_value_and_savings(grid, system, prices, later, slots_left)
    allowed = can_pick(grid, system, slots_left)
    savings = [jnp.where(allowed[user], saving, -jnp.inf) for user, saving in enumerate(savings)]
    # Idling is one more choice, in states where everyone who can be picked may be passed over.
    pressing = [ready for ready, free in zip(allowed, grid.shape.optional, strict=True) if not free]
    if not any(ready is np.True_ for ready in pressing):
        must_send = functools.reduce(jnp.logical_or, pressing, jnp.bool(0))
        savings.append(jnp.where(must_send, -jnp.inf, 0))
    best = functools.reduce(jnp.maximum, savings)
    pick = jnp.full(later.shape, len(savings) - 1, jnp.int8)
    for user in reversed(range(len(savings) - 1)):
        pick = jnp.where(savings[user] >= best - margin, jnp.int8(user), pick)
    return jnp.broadcast_to(idle - best, later.shape), pick
