"""The network's inputs: a row of numbers for each user, shifted and scaled to lie near 0.

In every observation here, `backlog` holds the price Z/V in place of Z, and `scale` is the system's
`slot_price`. A saved network is valid only with exactly these inputs, in this order.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.channel_tables import Channels
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System

INPUTS_PER_USER = 14  # 6 about the user's own state, 5 about its channel and 3 about the frame
# The network is trusted only on the prices and ages that training covers, so its inputs are clipped
# at these limits. Beyond them, a delivery's value grows by a fixed rule, so that no user starves.
MAX_TRUSTED_PRICE = 20  # times `scale`
_MAX_TRUSTED_AGE = 5  # times the estimated number of slots between the user's updates
_MIN_SUCCESS = 0.05  # keeps quotients and logarithms of success probabilities finite
_MIN_FREE_SHARE = 0.15  # of the slots, assumed to be left for AoI users however high the targets


class Inputs(NamedTuple):
    """The network's inputs, and the two terms that turn its output into an AoI user's value."""

    aoi: Float[Array, "aoi inputs"]
    deadline: Float[Array, "deadline inputs"]
    # A heuristic value of a delivery to each AoI user. The network gives a factor to correct it.
    first_guess: Float[Array, " aoi"]
    # What an age beyond the trusted range adds to that value.
    overdue_value: Float[Array, " aoi"]


def slot_price(system: System) -> np.float32:
    """Estimate how much AoI cost one slot is worth. It serves only to scale values and prices.

    Suppose that every channel always has the better of its two success probabilities p, and that
    each AoI user's updates are evenly spaced. At a price c for a slot, the best spacing for a user
    of weight w is then `sqrt(2 c / (w p))`. This returns the c at which the AoI users fill the
    slots that the targets leave free, or if it is lower, the c at which all spacings reach the cap.
    """
    aoi_success = np.maximum(np.maximum(*system.aoi_channels), _MIN_SUCCESS)
    deadline_success = np.maximum(np.maximum(*system.deadline_channels), _MIN_SUCCESS)
    deadline_share = (system.target / deadline_success).sum() / system.mean_length
    free_share = max(1 - deadline_share, _MIN_FREE_SHARE)
    filling_price = (np.sqrt(system.weight / aoi_success).sum() / free_share) ** 2 / 2
    price_at_cap = (system.weight * aoi_success).max(initial=0) * system.max_age**2 / 2
    return np.float32(min(filling_price, price_at_cap) if len(aoi_success) else 1)


def network_inputs(system: System, scale: Float[AnyArray, ""], seen: Observation) -> Inputs:
    """Describe every user's state to the network."""
    aoi_columns, first_guess, overdue_value = _aoi_columns(system, scale, seen)
    frame_columns = _frame_columns(system, seen)
    deadline_columns = _deadline_columns(system, scale, seen)

    def as_rows(user_columns: list[Array]) -> Array:
        columns = jnp.broadcast_arrays(*user_columns, *frame_columns)
        return jnp.stack(columns, axis=-1).astype(jnp.float32)

    return Inputs(as_rows(aoi_columns), as_rows(deadline_columns), first_guess, overdue_value)


def _aoi_columns(
    system: System, scale: Float[AnyArray, ""], seen: Observation
) -> tuple[list[Array], Float[Array, " aoi"], Float[Array, " aoi"]]:
    """Return the AoI users' own inputs, and their `first_guess` and `overdue_value`."""
    mean_success = jnp.maximum(system.aoi_channels.stationary(), _MIN_SUCCESS)
    # The slots between a user's updates, as `slot_price` estimates them.
    spacing = jnp.clip(jnp.sqrt(2 * scale / (mean_success * system.weight)), 1, system.max_age)
    age_reduction = jnp.minimum(seen.age, system.max_age - 1)  # in the next slot, by a delivery
    trusted_age = jnp.minimum(seen.age, _MAX_TRUSTED_AGE * spacing)
    relative_age = trusted_age / spacing
    columns = [
        jnp.log(relative_age) + 1,
        2 * jnp.minimum(relative_age, 3) - 1,
        2 / jnp.maximum(system.max_age - trusted_age, 1),
        2 * trusted_age / system.max_age - 1,
        jnp.log(system.weight / system.weight.mean()),
        1 / seen.age,
    ]
    # Without this delivery, the extra age lasts until the next one, which is sooner at a high age.
    first_guess = system.weight * age_reduction * (1 + spacing / (1 + relative_age))
    overdue_value = system.weight * age_reduction * (seen.age - trusted_age)
    columns += _channel_columns(system.aoi_channels, seen.aoi_good)
    return columns, first_guess, overdue_value


def _deadline_columns(system: System, scale: Float[AnyArray, ""], seen: Observation) -> list[Array]:
    mean_success = jnp.maximum(system.deadline_channels.stationary(), _MIN_SUCCESS)
    log_price = jnp.log(jnp.clip(seen.backlog * mean_success / scale, 0.02, MAX_TRUSTED_PRICE))
    has_packet = seen.queue > 0
    columns = [
        log_price,
        log_price * has_packet,
        2.0 * has_packet - 1,
        # The queue relative to its largest size, and to the deliveries that the frame has time for.
        2 * seen.queue / max(system.packet_distribution.shape[1] - 1, 1) - 1,
        2 * jnp.minimum(seen.queue / (mean_success * seen.slots_left), 2),
        # This one is largest when the packets leave no slot to spare.
        2 * has_packet / (1 + jnp.maximum(seen.slots_left - seen.queue, 0)),
    ]
    return columns + _channel_columns(system.deadline_channels, seen.deadline_good)


def _channel_columns(channels: Channels, was_good: Bool[Array, " users"]) -> list[Array]:
    success = jnp.where(was_good, channels.p11, channels.p01)
    return [
        4 * success - 2.5,
        2.0 * was_good - 1,
        4 * channels.p11 - 3,
        4 * channels.p01 - 2,
        jnp.log(success + _MIN_SUCCESS) + 0.5,
    ]


def _frame_columns(system: System, seen: Observation) -> list[Array]:
    """Return the inputs that all users share: the slots left, and how many the packets need."""
    slots_needed = (
        seen.queue / jnp.maximum(system.deadline_channels.stationary(), _MIN_SUCCESS)
    ).sum()
    return [
        4 * seen.slots_left / system.shape.frame_length - 2,
        2 / seen.slots_left,
        2 * jnp.minimum(slots_needed / seen.slots_left, 2) - 2,
    ]
