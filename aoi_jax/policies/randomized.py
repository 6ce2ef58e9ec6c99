"""The optimal stationary randomized policy (Kadota et al., 2018), extended to deadline users.

In each slot, whatever the ages are, AoI user i is drawn with the probability

    sqrt(w_i / p_i) / sum_j sqrt(w_j / p_j),

where w is a user's weight and p its long-run success probability. For a user with random arrivals
and no buffer, p includes the probability of an arrival.

Deadline users are drawn first, each with the least probability that meets its target. If those
probabilities sum to more than 1, they are scaled down. The AoI users get the remaining slots, and
those in which the deadline user who was drawn has an empty queue.

A system without deadline users may also have M transmissions in a slot, targets and budgets. Each
user's share of the slots is then `c sqrt(w / p)`, clipped to what its target needs and its budget
allows, with the largest constant c for which the shares sum to at most M.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.observation import Observation
from aoi_jax.model.selection import user_indices
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.scheduler import sample_categorical
from aoi_jax.solvers.feasibility.workload import shares_for_targets

# With any of these features, the shares of the slots come from `_clipped_shares`.
_FEATURES_THAT_CLIP_SHARES = {"transmissions", "target", "budget"}
_MIN_DIVISOR = 1e-30  # stands in for a rate of 0
# The bisection for the constant c halves this range, on a log scale, down to float64's precision.
_MIN_CONSTANT = 1e-60
_MAX_CONSTANT = 1e60
_BISECTION_STEPS = 70


class Randomized(Planner):
    """Draws the users to serve with fixed probabilities.

    Attributes:
        work_conserving: What happens if the user who is drawn has nothing to send. By default, the
            first user who has something gets the slot. If it is False, the slot idles instead,
            which is the policy of Kadota and Modiano (2019).
    """

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES - {"cost", "knowledge", "conflicts"}
    reacts_to_backlog = False
    # None acts as True. It is the default because an option that is None is left out of the key
    # of a stored result, so results that were stored without this option are still found.
    work_conserving: bool | None = None

    def unsupported_feature(self, shape: Shape) -> str | None:
        if feature := super().unsupported_feature(shape):
            return feature
        # The deadline users' probabilities are known only for the basic model.
        deadline_members = shape.members[: shape.deadline_users]
        conflicts = [feature for member in deadline_members for feature in member.features]
        if deadline_members:
            conflicts += sorted(_FEATURES_THAT_CLIP_SHARES & set(shape.features))
        # The error message puts the result in quotes, which supplies the outer two.
        return f"{conflicts[0]}' with 'kind: deadline" if conflicts else None

    def prepare(self, system: System) -> Policy:
        deadline_shares = shares_for_targets(system)
        success = system.aoi_channels.stationary()
        if system.shape.features:
            success = system.aoi_links.mean_success() * np.where(system.buffered, 1, system.arrival)
        # A user who can never succeed gets a proportion of 0.
        proportions = np.sqrt(system.weight / np.where(success > 0, success, np.inf))
        may_idle = self.work_conserving is False
        if _FEATURES_THAT_CLIP_SHARES & set(system.shape.features):
            edges = np.append(0, _clipped_shares(system, proportions).cumsum())
            return _SystematicSampler(edges.astype(np.float32), may_idle)
        aoi_cumulative = proportions.cumsum() / (proportions.sum() or 1)
        deadline_cumulative = deadline_shares.cumsum() / max(deadline_shares.sum(), 1)
        return _CategoricalSampler(
            aoi_cumulative.astype(np.float32), deadline_cumulative.astype(np.float32), may_idle
        )


def _clipped_shares(
    system: System, proportions: Float[np.ndarray, " aoi"]
) -> Float[np.ndarray, " aoi"]:
    """Return the share of the slots in which each AoI user is drawn.

    The shares follow `proportions`, except that each is at least what the user's target needs, at
    most what its budget allows, and at most 1. They sum to at most the transmissions in a slot.
    """
    delivery_probability = system.arrival * system.aoi_links.mean_success()
    # These two are what a user would get in a frame if it were drawn in every slot.
    full_attempts = np.maximum(system.arrival * system.mean_length, _MIN_DIVISOR)
    full_deliveries = np.maximum(delivery_probability * system.mean_length, _MIN_DIVISOR)
    max_shares = np.minimum(system.aoi_budget / full_attempts, 1)
    min_shares = np.minimum(system.aoi_target / full_deliveries, max_shares)

    low = _MIN_CONSTANT
    high = _MAX_CONSTANT
    for _ in range(_BISECTION_STEPS):
        middle = np.sqrt(low * high)
        if (middle * proportions).clip(min_shares, max_shares).sum() <= system.transmissions:
            low = middle
        else:
            high = middle
    shares = (low * proportions).clip(min_shares, max_shares)
    # If the targets alone need more slots than there are, all shares are scaled down.
    return shares / max(shares.sum() / system.transmissions, 1)


class _SystematicSampler(Policy):
    """Draws several AoI users by systematic sampling, each with its share as the probability.

    The shares are laid end to end as intervals on a line. For one uniform offset u, a user is drawn
    if its interval contains one of the points u, u + 1, u + 2 and so on. So if the shares sum to M,
    exactly M users are drawn.
    """

    edges: Float[AnyArray, " aoi+1"]  # of the intervals, from 0
    may_idle: bool  # whether only the users who are drawn may send

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        points_below_edge = jnp.ceil(self.edges - seen.coins[1])
        drawn = points_below_edge[1:] > points_below_edge[:-1]
        priorities = Priorities(aoi=drawn, deadline=0)
        if self.may_idle:
            return priorities.only(aoi=drawn), memory
        return priorities, memory


class _CategoricalSampler(Policy):
    """Draws one AoI user and at most one deadline user, each from cumulative probabilities."""

    aoi_cumulative: Float[AnyArray, " aoi"]
    deadline_cumulative: Float[AnyArray, " deadline"]
    may_idle: bool  # whether only the users who are drawn may send

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        aoi_users = jnp.arange(len(self.aoi_cumulative))
        aoi_drawn = aoi_users == sample_categorical(self.aoi_cumulative, seen.coins[1])
        deadline_users = user_indices(system.shape.users_by_kind[1])
        deadline_choice = sample_categorical(self.deadline_cumulative, seen.coins[0])
        deadline_drawn = deadline_users == deadline_choice
        # The slot goes to the first of these who has something to send: the deadline user who is
        # drawn (3), the AoI user who is drawn (2), other AoI users (1), other deadline users (0).
        priorities = Priorities(aoi=1 + aoi_drawn, deadline=3 * deadline_drawn)
        if self.may_idle:
            return priorities.only(aoi_drawn, deadline_drawn), memory
        return priorities, memory
