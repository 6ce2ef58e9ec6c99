"""Quick answers about the throughput at any size. All but the last are for the basic model."""

import numpy as np
from jaxtyping import Float

from aoi_jax.model.constraints import Budget, Target
from aoi_jax.model.identity import system_key
from aoi_jax.model.system import System
from aoi_jax.storage.keys import Memo

ByUser = Float[np.ndarray, " deadline"]
_capacities = Memo(256)


def throughput_alone(system: System, shares: ByUser) -> ByUser:
    """Deliveries per frame if each slot is offered to each user at random, with its share."""
    channels, packet_distribution = system.deadline_channels, system.packet_distribution
    p11, p01 = (p[:, None] for p in channels)
    good = packet_distribution * channels.stationary()[:, None]  # by packets left
    bad, total = packet_distribution - good, np.zeros(len(shares))
    for reaches_slot in system.length.mass[::-1].cumsum()[::-1][1:]:
        good, bad = good * p11 + bad * p01, good * (1 - p11) + bad * (1 - p01)
        sent = good[:, 1:] * shares[:, None]
        good[:, 1:] -= sent
        good[:, :-1] += sent
        total += reaches_slot * sent.sum(axis=1)
    return total


def capacity_alone(system: System) -> ByUser:
    """Each user's largest throughput, which it has when it takes every slot."""
    key, everything = system_key(system, ("V", "discount", "bound")), np.ones(len(system.target))
    return _capacities.get(key, lambda: throughput_alone(system, everything))


def shares_for_targets(system: System) -> ByUser:
    """The least share of slots, offered at random, that meets each target; 1 where none does."""
    low, high = np.zeros(len(system.target)), np.sign(system.target)
    for _ in range(40):
        middle = (low + high) / 2
        enough = throughput_alone(system, middle) >= system.target
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def workload_bound(system: System) -> float:
    """An upper bound on the headroom: a set of users' attempts must fit in the slots it can use.

    This is the condition of Hou, Borkar and Kumar. A channel with memory is replaced by a Bernoulli
    one at its better probability, which can only help. The sets tried are the most demanding user,
    the two most demanding, and so on.
    """
    success, packet_distribution = np.maximum(*system.deadline_channels), system.packet_distribution
    arrivals, slots = (
        packet_distribution @ np.arange(packet_distribution.shape[1]),
        system.shape.frame_length,
    )
    longer_than = system.length.mass[::-1].cumsum()[::-1][1:]
    work = np.eye(1, slots)[0]  # the law of the attempts that empty the set's queues, up to `slots`
    load, bound = 0.0, np.inf
    for user in np.argsort(-system.target / arrivals, kind="stable"):
        if system.target[user] == 0 or success[user] == 0:
            continue
        own, sent = np.zeros(slots), np.eye(1, packet_distribution.shape[1])[0]
        own[0] = packet_distribution[user, 0]
        for attempts in range(1, slots):
            own[attempts] = success[user] * sent[:-1] @ packet_distribution[user, 1:]
            sent = sent * (1 - success[user]) + np.append(0, sent[:-1]) * success[user]
        work = np.convolve(work, own)[:slots]
        load += system.target[user] / success[user]
        bound = min(bound, longer_than @ (1 - work.cumsum()) / load)
    return bound


def attempts_bound(system: System) -> float:
    """An upper bound on the headroom: even in its best state, a link needs so many attempts."""
    users, slots = range(system.shape.users), float(system.mean_length)
    best = system.gather_users(users, [group.link.success().max(axis=0) for group in system.groups])
    target = system.constraint_entries(Target, users, system.bounds, 0)
    allowed = np.minimum(system.constraint_entries(Budget, users, system.bounds, np.inf), slots)
    if not (wanted := target > 0).any():  # another kind of lower bound
        return 1e9
    attempts = target[wanted] / np.maximum(best[wanted], 1e-300)
    together = system.transmissions * slots / attempts.sum()
    return float(min((allowed[wanted] / attempts).min(), together) * best[wanted].all())
