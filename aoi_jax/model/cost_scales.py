"""Tables and typical sizes of a system's costs."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.identity import system_key
from aoi_jax.model.mdp.source import ModelSource
from aoi_jax.model.mdp.tables import axis_sizes, every_state, state_count
from aoi_jax.model.signals import objective_weights
from aoi_jax.model.system import System
from aoi_jax.model.transitions import Axis, Variables
from aoi_jax.storage.memo import Memo

_MAX_SAMPLED_STATES = 512  # of a user model, to find the scale of its signals
# A user's least cost is left out of the scale if it is this many times another's. It may be the
# cost of a forbidden state, which no good policy pays.
_MAX_COST_RATIO = 1e3
_scales = Memo(256)


def costs_by_age(system: System) -> Float[np.ndarray, "aoi ages"]:
    """Return each AoI user's cost, before its weight, at the ages from 1 to `max_age`."""
    ages = np.arange(1.0, system.max_age + 1)
    by_group: list[Any] = []
    for group in system.groups:
        if group.source.weight is None:  # This is a group of deadline users.
            by_group.append(None)
        else:
            costs = group.source.cost(ages[:, None])
            by_group.append(np.broadcast_to(costs, (len(ages), len(group.users))).T)
    aoi, _ = system.shape.users_by_kind
    return system.gather_users(aoi, by_group).reshape(-1, len(ages))


def cost_scale(system: System) -> float:
    """Return the scale of a slot's cost: the weighted sum of each user's least positive cost.

    With user models it is the scale of whatever the objective is, and is always above 0.
    """
    if system.shape.has_models:
        key = system_key(system, ignoring=("V", "discount", "bound"))
        return _scales.get(key, lambda: _objective_scale(system))
    if system.shape.linear_costs:
        return float(system.weight.sum())
    costs = costs_by_age(system)
    least_positive = np.where(costs > 0, costs, costs[:, -1:]).min(axis=1)
    return _sum_of_ordinary(system.weight * least_positive)


def _sum_of_ordinary(least_costs: Float[np.ndarray, " users"]) -> float:
    """Sum the users' least weighted costs, but for those far above the smallest."""
    smallest = min(least_costs[least_costs > 0], default=0)
    return float(least_costs[least_costs <= _MAX_COST_RATIO * smallest].sum())


@on_cpu_in_float64
def _objective_scale(system: System) -> float:
    """Return the scale of a slot's objective, for user models of any size.

    It errs on the small side, since tolerances are shares of it.
    """
    weights = objective_weights(system)
    if system.shape.objective == "drops":
        return float(min(weights.drops[weights.drops > 0], default=1))
    counts_energy = system.shape.objective == "energy"
    by_group = [np.asarray(_least_signal(group.source, counts_energy)) for group in system.groups]
    least = system.gather_users(range(system.shape.users), by_group)
    is_found = np.isfinite(least)
    if counts_energy:
        return float(min(least[is_found], default=1))
    return _sum_of_ordinary(weights.cost[is_found] * least[is_found]) or 1.0


@functools.partial(CachedJit, static_argnums=(1,), jit=jax.jit)
def _least_signal(source: ModelSource, counts_energy: bool) -> Float[Array, " users"]:
    """Return each user's least size of a cost, or of an energy, that is not 0. It may be inf."""

    def in_one_state(parameters: list[Array], state: Variables) -> Float[Array, ""]:
        described = source.program.describe(
            parameters, state | {"channel": np.int32(0)}, np.float64
        )
        energies = [action.energy for action in described.actions]
        sizes = jnp.abs(jnp.array(energies if counts_energy else [described.cost]))
        return jnp.where(sizes > 0, sizes, jnp.inf).min()

    def of_user(parameters: list[Array], _: Array) -> Float[Array, ""]:
        states = _sampled_states(source.program.axes)
        return jax.vmap(in_one_state, (None, 0))(parameters, states).min()

    # The second argument gives the number of users, since a model may have no parameters.
    return jax.vmap(of_user)(source.parameters, source.drop_weight)


def _sampled_states(axes: Sequence[Axis]) -> Variables:
    """Return all states of a small model, or a fixed sample that favours small values."""
    if state_count(axes) <= _MAX_SAMPLED_STATES:
        return every_state(axes)
    exponents = np.random.default_rng(0).random((len(axes), _MAX_SAMPLED_STATES))
    return {
        axis.name: (axis.first - 1 + np.floor((size + 1.0) ** exponent)).astype(np.int32)
        for axis, size, exponent in zip(axes, axis_sizes(axes), exponents, strict=True)
    }


def frame_cost_per_aoi(system: System) -> float:
    """Return the factor from `aoi`, a mean over slots and AoI users, to a frame's total cost.

    Energy and drops are reported as a frame's total, so for those objectives it is 1.
    """
    if system.shape.objective in ("energy", "drops"):
        return 1.0
    return float(system.mean_length) * max(system.shape.aoi_users, 1)
