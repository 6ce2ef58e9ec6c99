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

from aoi_jax.model import transitions
from aoi_jax.model.action_space import Action, action_matrix, allowed_actions, list_actions
from aoi_jax.model.link import Link
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.source import Source
from aoi_jax.model.system import System
from aoi_jax.solvers.grid import Grid

_FUSED_CHANNEL_STATES = 4
TIE_TOLERANCE = 1e-13  # relative to the largest cost that a frame can have


class Prices(NamedTuple):
    """A slot costs V times the users' cost after it, less Z times each usage that is held to a
    lower bound, plus Z times each that is held to an upper one."""

    V: Float[AnyArray, " batch"]
    backlog: Float[AnyArray, "constraints batch"]


def tie_margin(system: System, prices: Prices) -> Float[AnyArray, " batch"]:
    """A steep cost is far below its largest in most states, so `backup` adds its part by state."""
    of_ages = prices.V * system.largest_cost * system.shape.linear_costs
    largest_slot_cost = of_ages + prices.backlog.sum(axis=0)
    return TIE_TOLERANCE * system.shape.frame_length * largest_slot_cost


def can_send_on_grid(grid: Grid, system: System, slots_left: Any) -> list[Bool[AnyArray, "..."]]:
    users = enumerate(system.parts_by_user())
    return [source.can_send(grid.variables(user, slots_left)) for user, (source, _) in users]


def _chances(grid: Grid, user: int, link: Link, successes_only: bool) -> dict[int, Array]:
    """The chance of each next state of a link. A link without an axis has only state 0."""
    chances: dict[int, Any] = {}
    states = grid.shape.members[user].channel_states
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


class _Gains(NamedTuple):
    """Terms that a user's pick earns in the slot itself."""

    attempt: list[Array]
    delivery: list[Array]


def _in_the_slot(
    grid: Grid, system: System, prices: Prices, sources: Sequence[Source], slots_left: Any
) -> tuple[list[Array], list[_Gains]]:
    """The AoI users' costs if no one sends, and each user's gains."""
    costs, gains = [], [_Gains([], []) for _ in sources]
    for user, source in enumerate(sources):
        if source.weight is not None:
            cost = source.cost(grid.variables(user, slots_left)["age"].astype(prices.V.dtype))
            cost = jnp.reshape(cost, (1,) * (len(grid.sizes) + 1 - cost.ndim) + cost.shape)
            unserved, served = (
                transitions.expectation(own, cost, grid.axes(user), slots_left)
                for own in (source.after_no_delivery(), source.after_delivery())
            )
            costs.append(prices.V * source.weight * unserved)
            gains[user].delivery.append(prices.V * source.weight * (unserved - served))
    shape = grid.shape
    for backlog, sign, usage in zip(prices.backlog, shape.signs, shape.constraints, strict=True):
        for terms, used in zip(gains[usage.user], (usage.attempt, usage.delivery), strict=True):
            terms += [sign * used * backlog] * bool(used)
    return costs, gains


def _one_at_a_time(
    grid: Grid, system: System, gains: Sequence[_Gains], later: Array, slots_left: Any
) -> tuple[Array, list[Array]]:
    sources, links = zip(*system.parts_by_user(), strict=True)
    users = range(len(sources))

    def pull(values: Array, movers: Sequence[int], receiver: int | None) -> Array:
        for user in movers:
            source: Source = sources[user]
            own = source.after_delivery() if user == receiver else source.after_no_delivery()
            values = transitions.expectation(own, values, grid.axes(user), slots_left)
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

    savings = []
    for user, (attempt, delivery) in enumerate(gains):
        saving = list(attempt)
        for state, chance in _chances(grid, user, links[user], successes_only=True).items():
            afterwards = expected({user: state}, None) - expected({user: state}, user)
            saving.append(chance * sum(delivery, system.discount * afterwards))
        savings.append(functools.reduce(jnp.add, saving))
    return expected({}, None), savings


def _user_by_user(
    grid: Grid, system: System, gains: Sequence[_Gains], later: Array, slots_left: Any
) -> tuple[Array, list[Array]]:
    """Savings of several users do not add up. So the users take their turns at the values, each
    both sending and not, and sets that start alike share that work."""
    sets = list_actions(grid.shape)
    starts = {chosen[:size] for chosen in sets for size in range(len(chosen) + 1)}
    expected: dict[Action, Array] = {(): later}
    at_once: list[Any] = []
    for user, (source, link) in enumerate(system.parts_by_user()):
        axes, successes = grid.axes(user), _chances(grid, user, link, successes_only=True)

        def average(chances: dict[int, Array], values: Array, axes: Any = axes) -> Any:
            at = axes["channel"].at if "channel" in axes else lambda values, _: values
            return sum((chance * at(values, state) for state, chance in chances.items()), 0)

        for chosen, values in list(expected.items()):
            unserved = transitions.expectation(source.after_no_delivery(), values, axes, slots_left)
            expected[chosen] = average(_chances(grid, user, link, False), unserved)
            if (*chosen, user) in starts:
                served = transitions.expectation(source.after_delivery(), values, axes, slots_left)
                expected[*chosen, user] = expected[chosen] + average(successes, served - unserved)
        at_once.append(
            sum(gains[user].attempt, sum(successes.values()) * sum(gains[user].delivery))
        )
    afterwards = (system.discount * (expected[()] - expected[chosen]) for chosen in sets)
    savings = [
        sum((at_once[n] for n in own), more) for own, more in zip(sets, afterwards, strict=True)
    ]
    return expected[()], savings


def idle_value_and_savings(
    grid: Grid, system: System, prices: Prices, later: Float[Array, "*sizes batch"], slots_left: Any
) -> tuple[Float[Array, "..."], list[Float[Array, "..."]]]:
    """The cost to go if no one sends, and by how much each of `list_actions` should lower it."""
    sources = [source for source, _ in system.parts_by_user()]
    costs, gains = _in_the_slot(grid, system, prices, sources, slots_left)
    plain = grid.shape.transmissions == 1 and max(own.link.states for own in system.groups) <= 2
    method = _one_at_a_time if plain else _user_by_user
    unserved, savings = method(grid, system, gains, later, slots_left)
    return sum(costs, system.discount * unserved), savings


def backup(
    grid: Grid,
    system: System,
    prices: Prices,
    later: Float[Array, "*sizes batch"],
    slots_left: Any,
    margin: Float[Array, " #batch"] | None,
) -> tuple[Float[Array, "*sizes batch"], Int8[Array, "*sizes batch"]]:
    """The optimal cost to go and the pick. A later set must win by `margin` to be picked."""
    idle, savings = idle_value_and_savings(grid, system, prices, later, slots_left)
    allowed = allowed_actions(grid.shape, can_send_on_grid(grid, system, slots_left))
    both: Any = zip(allowed, [*savings, 0], strict=True)
    savings = [jnp.where(there, saving, -jnp.inf) for there, saving in both if there is not None]
    best = functools.reduce(jnp.maximum, savings)
    enough = best if margin is None else best - margin
    if margin is not None and not grid.shape.linear_costs:
        enough -= TIE_TOLERANCE * jnp.abs(idle)
    # Ties spare the budgets.
    spent = (action_matrix(grid.shape) & grid.shape.may_be_skipped).sum(axis=1)[: len(savings)]
    last, *earlier = np.argsort(spent, kind="stable")[::-1].tolist()
    pick = jnp.full(later.shape, last, jnp.int8)
    for choice in earlier:
        pick = jnp.where(savings[choice] >= enough, jnp.int8(choice), pick)
    return jnp.broadcast_to(idle - best, later.shape), pick
