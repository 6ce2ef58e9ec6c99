"""Quick bounds on the throughput, for systems of any size.

`attempts_bound` takes any system. The other functions are for the basic model.
"""

import numpy as np
from jaxtyping import Float

from aoi_jax.model.identity import system_key
from aoi_jax.model.problem import BUDGET, TARGET
from aoi_jax.model.system import System
from aoi_jax.storage.memo import Memo

ByUser = Float[np.ndarray, " deadline"]
_BISECTION_STEPS = 40
_capacities = Memo(256)


def _frame_survival(system: System) -> Float[np.ndarray, " slots"]:
    """Return the probability that a frame has at least 1, 2, ... slots."""
    return system.length.mass[::-1].cumsum()[::-1][1:]


def throughput_alone(system: System, shares: ByUser) -> ByUser:
    """Return each user's deliveries per frame, if it gets each slot with probability `shares`."""
    channels = system.deadline_channels
    p11 = channels.p11[:, None]
    p01 = channels.p01[:, None]
    # The joint distribution of the channel's state and the packets left, for each user.
    good = system.packet_distribution * channels.stationary()[:, None]
    bad = system.packet_distribution - good
    throughput = np.zeros(len(shares))
    for slot_probability in _frame_survival(system):
        good, bad = good * p11 + bad * p01, good * (1 - p11) + bad * (1 - p01)
        delivered = good[:, 1:] * shares[:, None]
        good[:, 1:] -= delivered
        good[:, :-1] += delivered
        throughput += slot_probability * delivered.sum(axis=1)
    return throughput


def capacity_alone(system: System) -> ByUser:
    """Return each user's largest throughput, which it has when it gets every slot."""
    key = system_key(system, ignoring=("V", "discount", "bound"))
    every_slot = np.ones(len(system.target))
    return _capacities.get(key, lambda: throughput_alone(system, every_slot))


def shares_for_targets(system: System) -> ByUser:
    """Return the least share of random slots that meets each target, or 1 where none does."""
    low = np.zeros(len(system.target))
    high = np.sign(system.target)  # A target of 0 gets a share of exactly 0.
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        is_enough = throughput_alone(system, middle) >= system.target
        low = np.where(is_enough, low, middle)
        high = np.where(is_enough, middle, high)
    return high


def _attempts_to_empty(
    packets: Float[np.ndarray, " counts"], success: float, slots: int
) -> Float[np.ndarray, " slots"]:
    """Return the probability that emptying a queue takes 0, 1, ..., `slots - 1` attempts.

    `packets` is the distribution of its length, and each attempt succeeds independently.
    """
    attempts_needed = np.zeros(slots)
    attempts_needed[0] = packets[0]
    delivered = np.eye(1, len(packets))[0]  # the distribution of the successes so far
    for attempt in range(1, slots):
        attempts_needed[attempt] = success * delivered[:-1] @ packets[1:]
        delivered = delivered * (1 - success) + np.append(0, delivered[:-1]) * success
    return attempts_needed


def workload_bound(system: System) -> float:
    """Bound the headroom from above by the workload condition of Hou, Borkar and Kumar (2009).

    The attempts that a set of users needs must fit in the slots that it can use:

        sum over the set of target / p <= E[min(frame length, attempts that empty its queues)].

    A channel with memory is replaced by a Bernoulli channel at its better probability, which can
    only help. The sets that are tried are the user whose target is the largest share of its
    arrivals, the two such users, and so on.
    """
    success = np.maximum(*system.deadline_channels)
    packets = system.packet_distribution
    mean_arrivals = packets @ np.arange(packets.shape[1])
    slots = system.shape.frame_length
    frame_survival = _frame_survival(system)
    attempts_to_empty_set = np.eye(1, slots)[0]  # a distribution, cut off at `slots`
    workload = 0.0
    bound = np.inf
    for user in np.argsort(-system.target / mean_arrivals, kind="stable"):
        if system.target[user] == 0 or success[user] == 0:
            continue
        attempts_to_empty_user = _attempts_to_empty(packets[user], success[user], slots)
        attempts_to_empty_set = np.convolve(attempts_to_empty_set, attempts_to_empty_user)[:slots]
        workload += system.target[user] / success[user]
        usable_slots = frame_survival @ (1 - attempts_to_empty_set.cumsum())
        bound = min(bound, usable_slots / workload)
    return bound


def attempts_bound(system: System) -> float:
    """Bound the headroom from above by counting attempts.

    Even with its link always in the best state, a user needs `target / p` attempts in a frame.
    They must fit in its budget and in the frame, and those of all users in the transmissions.
    """
    users = range(system.shape.users)
    slots = float(system.mean_length)
    target = system.problem.entries(TARGET, users, system.bounds, 0)
    has_target = target > 0
    counts_attempts = all(
        (member.facts.signal("energy"), member.facts.signal("deliveries"))
        == ("attempt", "delivery")
        for member in system.shape.members
    )
    if not (has_target.any() and counts_attempts):
        return np.inf

    best_success = system.best_success[has_target]
    if not best_success.all():
        return 0.0
    attempts = target[has_target] / np.maximum(best_success, 1e-300)
    budget = system.problem.entries(BUDGET, users, system.bounds, np.inf)
    each_alone = (np.minimum(budget, slots)[has_target] / attempts).min()
    all_together = system.transmissions * slots / attempts.sum()
    return float(min(each_alone, all_together))
