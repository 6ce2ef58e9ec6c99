"""Can any policy meet the targets? Exactly where that fits, else by necessary conditions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from aoi_jax.dp.grid import Grid
from aoi_jax.dp.response import Response, best_mixture, respond
from aoi_jax.model.system import Shape, System, identity, with_values, without_aoi_users
from aoi_jax.runtime import Memo, with_float64

MET = 1e-9  # a target that is missed by less than this share counts as met
MOST_WORK = 1_000_000  # states times slots times users, of the deadline users, for the exact test
_ROUNDS_PER_USER = 150
_capacities = Memo(256)


class Headroom(NamedTuple):
    """Bounds on the largest factor by which all targets together can be multiplied."""

    lower: float
    upper: float

    @property
    def infeasible(self) -> bool:
        return self.upper < 1 - MET


def throughput_alone(
    system: System, shares: Float[np.ndarray, " deadline"]
) -> Float[np.ndarray, " deadline"]:
    """Deliveries per frame if each slot is offered to a user at random, with its
    share as the chance."""
    p11, p01 = (p[:, None] for p in system.deadline_channels)
    good = system.packet_law * system.deadline_channels.stationary()[:, None]  # by packets left
    bad = system.packet_law - good
    reaches_slot = system.length_law[::-1].cumsum()[::-1]
    total = np.zeros(len(shares))
    for chance in reaches_slot[1:]:
        good, bad = good * p11 + bad * p01, good * (1 - p11) + bad * (1 - p01)
        sent = good[:, 1:] * shares[:, None]
        good[:, 1:] -= sent
        good[:, :-1] += sent
        total += chance * sent.sum(axis=1)
    return total


def capacity_alone(system: System) -> Float[np.ndarray, " deadline"]:
    """Each user's largest throughput: it takes every slot."""
    key = identity(without_aoi_users(system), ignoring=("V", "discount", "target"))
    return _capacities.get(
        key, lambda: throughput_alone(system, np.ones(system.shape.deadline_users))
    )


def shares_for_targets(system: System) -> Float[np.ndarray, " deadline"]:
    """The least share of slots, offered at random, that meets each target; 1 where none does."""
    low, high = np.zeros(len(system.target)), np.sign(system.target)
    for _ in range(40):
        middle = (low + high) / 2
        enough = throughput_alone(system, middle) >= system.target
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def _workload_bound(system: System) -> float:
    """Hou, Borkar and Kumar: the attempts that a set of users needs must fit in
    the slots it can use.

    A channel with memory is replaced by a Bernoulli one at its better probability, which can only
    help. The sets tried are the most demanding user, the two most demanding, and so on.
    """
    success = np.maximum(*system.deadline_channels)
    arrivals = system.packet_law @ np.arange(system.packet_law.shape[1])
    slots = system.shape.frame_length
    longer_than = system.length_law[::-1].cumsum()[::-1][1:]
    work = np.eye(1, slots)[0]  # the law of the attempts that empty the set's queues, up to `slots`
    load, bound = 0.0, np.inf
    for user in np.argsort(-system.target / arrivals, kind="stable"):
        if system.target[user] == 0 or success[user] == 0:
            continue
        own, sent = np.zeros(slots), np.eye(1, system.packet_law.shape[1])[0]
        own[0] = system.packet_law[user, 0]
        for attempts in range(1, slots):
            own[attempts] = success[user] * sent[:-1] @ system.packet_law[user, 1:]
            sent = sent * (1 - success[user]) + np.append(0, sent[:-1]) * success[user]
        work = np.convolve(work, own)[:slots]
        load += system.target[user] / success[user]
        bound = min(bound, longer_than @ (1 - work.cumsum()) / load)
    return bound


def exact_test_fits(shape: Shape) -> bool:
    grid = Grid.reachable(shape._replace(aoi_memory=(), max_age=1))
    return (
        grid.within_limits and grid.states * shape.frame_length * shape.deadline_users <= MOST_WORK
    )


@with_float64
def _cutting_planes(system: System, upper: float, enough: float) -> Headroom:
    """Mix the policies that maximise weighted throughput, until the bounds meet
    or `lower >= enough`."""
    wanted = system.target > 0
    targets = system.target[wanted]
    prices, lower = np.zeros(len(wanted)), 0.0
    prices[wanted] = 1 / targets
    responses: list[Response] = []
    for _ in range(_ROUNDS_PER_USER * len(targets)):
        responses.append(respond(system, prices.copy(), None))
        upper = min(upper, -responses[-1].floor / (prices @ system.target))
        factors = np.array([response.throughput[wanted] / targets for response in responses]).T
        if upper <= 0:
            return Headroom(0.0, 0.0)
        weights, duals = best_mixture(
            np.zeros(len(responses)), factors / upper - 1, np.ones(1), np.ones((len(targets), 1))
        )
        lower = max(lower, (factors @ weights).min())
        if lower >= min(enough, upper * (1 - MET / 10)) or not duals.any():
            break
        prices[wanted] = duals / targets
    return Headroom(min(lower, upper), upper)


def headroom(system: System, *, precise: bool = False, force_exact: bool = False) -> Headroom:
    """Unless `precise`, stop as soon as the targets are shown to be feasible."""
    system = with_values(without_aoi_users(system), discount=1)
    wanted = system.target > 0
    if not wanted.any():
        return Headroom(np.inf, np.inf)
    upper = float((capacity_alone(system)[wanted] / system.target[wanted]).min())
    if wanted.sum() == 1 or upper == 0:
        return Headroom(upper, upper)
    if not (force_exact or exact_test_fits(system.shape)):
        return Headroom(0.0, min(upper, _workload_bound(system)))
    if not precise and upper > 1 and shares_for_targets(system).sum() <= 1:
        return Headroom(1.0, upper)
    return _cutting_planes(system, upper, np.inf if precise else 1.0)


def attainable(
    system: System, targets: Float[np.ndarray, " deadline"]
) -> Float[np.ndarray, " deadline"]:
    """The targets, scaled back onto the edge of the feasible region if they lie beyond it."""
    return targets * min(1.0, headroom(with_values(system, target=targets), force_exact=True).lower)
