"""The price that a virtual queue `Z` sets on a delivery or an attempt.

The users' own DPs see the price `Z / V`, and `Z` starts at `Z0`, where that is the relaxation's
price. A run then misses a bound by what `Z` gains. The relaxation limits transmissions only on
average, so its price can be far too low, even 0, and `Z` would have to gain a lot. With `V="auto"`
there is thus a surcharge,

    scale * (steps^2 + steps^6), with steps = max(Z - Z0 - margin, 0) / (margin / 4).

The first term adds to the price in the DPs, which know in which slot of a frame to send. The second
enters the priorities as `Z` does in psDPP, and wins in the end. That is needed because at a high
price the DPs take slots to be nearly free, and all deadline users wait for the frame's last ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.system import ByConstraint, System

_RESTING_BACKLOG, _SLOTS_OF_BACKLOG, _LEAST_BACKLOG = 200, 1000, 3
_STEPS_IN_A_MARGIN = 4
_MOST_STEPS = 1e4  # an infeasible target's queue grows for ever, and would overflow float32


class RelaxedPrices(NamedTuple):
    of_constraints: ByConstraint
    of_a_slot: float  # never 0
    of_a_busy_slot: float  # a rough guess, for when the AoI users want more slots than there are


class Surcharge(PytreeDataclass):
    threshold: Float[AnyArray, " constraints"]
    steps_per_backlog: Float[AnyArray, " constraints"]
    scale: Float[AnyArray, " constraints"]

    def at(self, backlogs: Float[Array, " constraints"]) -> tuple[Array, Array]:
        """The part that the users' DPs see, and the part that bypasses them."""
        steps = jnp.clip((backlogs - self.threshold) * self.steps_per_backlog, 0, _MOST_STEPS)
        return self.scale * steps**2, self.scale * steps**6


def automatic_v(system: System, relaxed: RelaxedPrices) -> tuple[ByConstraint, Surcharge]:
    """A V for each virtual queue, which sets where it rests, and the surcharge.

    A long queue keeps its price steady, and a short one corrects it soon.
    """
    prices, constraints = relaxed.of_constraints, system.shape.constraints
    margin = _SLOTS_OF_BACKLOG * system.bounds / system.mean_length
    margin = margin.clip(_LEAST_BACKLOG, _RESTING_BACKLOG)
    # AoI users may send rarely, so their queues rest lower.
    of_packets = np.array([usage.user < system.shape.deadline_users for usage in constraints], bool)
    V = np.where(of_packets, _RESTING_BACKLOG, margin) / np.maximum(prices, relaxed.of_a_slot / 4)
    scale = np.maximum(prices, max(relaxed.of_a_slot, relaxed.of_a_busy_slot / 4)) / 2
    numbers = V * prices + margin, _STEPS_IN_A_MARGIN / margin, scale
    return V, Surcharge(*(array.astype(np.float32) for array in numbers))
