"""The objective and the constraints of a system of user models, which are linear in its signals.

Here a `Signals` holds arrays that lead with an axis of all users.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from aoi_jax.model.arrays import AnyArray, array_library
from aoi_jax.model.constraints import Constraint
from aoi_jax.model.mdp.source import Signals
from aoi_jax.model.shape import EVERYONE
from aoi_jax.model.system import System


def objective_weights(system: System) -> Signals:
    """Return what each signal of each user adds to the objective's total.

    That total is the weighted cost, the energy or the weighted drops, summed over users and slots.
    `frame_cost_per_aoi` turns a frame's total into the figure that is reported.
    """
    users, objective = range(system.shape.users), system.shape.objective
    sources: list[Any] = [group.source for group in system.groups]
    drop_weight = system.gather_users(users, [source.drop_weight for source in sources])
    zero = 0 * drop_weight
    if objective == "energy":
        return Signals(zero, zero + 1, zero, zero)
    if objective == "drops":
        return Signals(zero, zero, zero, drop_weight)
    weights = [
        0 * source.drop_weight if source.weight is None else source.weight for source in sources
    ]
    return Signals(system.gather_users(users, weights), zero, zero, zero)


def usage_scale(system: System, signal: str) -> Any:
    """Return the usage that one unit of a signal stands for.

    Bounds are on a frame's total usage, but an `aoi_limit` is on the mean cost of a slot.
    """
    return 1 / system.mean_length if signal == "cost" else 1.0


def usage_of(system: System, constraint: Constraint, signals: Signals) -> Float[AnyArray, "..."]:
    """Return what each entry of a constraint uses, given the signals of a slot or their sums."""
    by_user = getattr(signals, constraint.signal) * usage_scale(system, constraint.signal)
    if constraint.users == (EVERYONE,):
        return by_user.sum(axis=0, keepdims=True)
    is_everyone = len(constraint.users) == system.shape.users
    return by_user if is_everyone else by_user[np.array(constraint.users, int)]


def priced_weights(
    system: System, V: Any, prices: Float[AnyArray, " constraints *batch"]
) -> Signals:
    """Return the weight of each signal in the Lagrangian, or in drift plus penalty.

    It is V times the signal's weight in the objective, less the price of a lower bound on it, plus
    the prices of any upper bounds. `V` broadcasts against the batch.
    """
    library, users = array_library(prices), system.shape.users
    batch_axes = (1,) * (prices.ndim - 1)
    weights = {
        name: V * weight.reshape(users, *batch_axes)
        + library.zeros((users, *prices.shape[1:]), prices.dtype)
        for name, weight in objective_weights(system)._asdict().items()
    }
    first = 0
    for constraint in system.constraints:
        entries = prices[first : first + len(constraint.users)]
        first += len(constraint.users)
        if not constraint.users:
            continue
        if constraint.users != (EVERYONE,) and len(entries) < users:
            is_constrained = np.isin(range(users), constraint.users).reshape(users, *batch_axes)
            position = np.searchsorted(constraint.users, range(users)).clip(max=len(entries) - 1)
            entries = library.where(is_constrained, entries[position], 0)
        sign = -1 if constraint.at_least else 1
        price = sign * usage_scale(system, constraint.signal) * entries
        weights[constraint.signal] = weights[constraint.signal] + price
    return Signals(**weights)
