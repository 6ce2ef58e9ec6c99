"""The best stationary randomized policy (Kadota et al., 2018), with room for deadline users."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.model.actions import Priorities, user_indices
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.scheduler import sample_categorical
from aoi_jax.solvers.feasibility.workload import shares_for_targets

_OF_SHARES = {"transmissions", "target", "budget"}


def _clipped_shares(system: System, wish: Float[np.ndarray, " aoi"]) -> Float[np.ndarray, " aoi"]:
    """In proportion to `wish` where no target, budget or the one pick a slot says otherwise."""
    chance = system.arrival * system.aoi_links.mean_success()
    most = np.minimum(system.aoi_budget / np.maximum(system.arrival * system.mean_length, 1e-30), 1)
    least = np.minimum(system.aoi_target / np.maximum(chance * system.mean_length, 1e-30), most)
    low, high = 1e-60, 1e60
    for _ in range(70):
        middle = np.sqrt(low * high)
        fits = (middle * wish).clip(least, most).sum() <= system.transmissions
        low, high = (middle, high) if fits else (low, middle)
    shares = (low * wish).clip(least, most)
    return shares / max(shares.sum() / system.transmissions, 1)


class Randomized(Planner):
    """Each deadline user gets the least share of slots that meets its target. AoI users split the
    rest, and the slots of empty queues, in proportion to `sqrt(w / p)`, with the long-run `p`.

    With no buffer, `p` includes the chance of an arrival. If the user who is drawn has nothing to
    send, the first user who has something gets the slot. With `work_conserving=False` the slot
    idles instead, which is the policy of Kadota and Modiano (2019).
    """

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES - {"cost", "knowledge"}
    reacts_to_backlog = False
    work_conserving: bool | None = None  # None counts as true, and is no part of a row's key

    def unsupported_feature(self, shape: Shape) -> str | None:
        """The deadline users' shares are known only for the basic model."""
        theirs = [key for own in shape.members[: shape.deadline_users] for key in own.features]
        shared = sorted(_OF_SHARES & set(shape.features)) * bool(shape.deadline_users)
        with_them = [f"{key}' with 'kind: deadline" for key in theirs + shared]
        return super().unsupported_feature(shape) or next(iter(with_them), None)

    def prepare(self, system: System) -> Policy:
        deadline, success = shares_for_targets(system), system.aoi_channels.stationary()
        if system.shape.features:
            success = system.aoi_links.mean_success() * np.where(system.buffered, 1, system.arrival)
        aoi = np.sqrt(system.weight / np.where(success > 0, success, np.inf))
        idles = self.work_conserving is False
        if _OF_SHARES & set(system.shape.features):
            edges = np.append(0, _clipped_shares(system, aoi).cumsum())
            return _Comb(edges.astype(np.float32), idles)
        return _Lottery(
            aoi=(aoi.cumsum() / (aoi.sum() or 1)).astype(np.float32),
            deadline=(deadline.cumsum() / max(deadline.sum(), 1)).astype(np.float32),
            idles=idles,
        )


class _Comb(Policy):
    """The shares lie end to end, and teeth one apart fall on them from a random offset."""

    edges: Float[AnyArray, " aoi+1"]
    idles: bool  # whether only those who are drawn may send

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        teeth = jnp.ceil(self.edges - seen.coins[1])
        drawn = teeth[1:] > teeth[:-1]
        priorities = Priorities(aoi=drawn, deadline=0)
        return priorities.only(aoi=drawn) if self.idles else priorities, memory


class _Lottery(Policy):
    aoi: Float[AnyArray, " aoi"]  # cumulative shares
    deadline: Float[AnyArray, " deadline"]
    idles: bool  # whether only those who are drawn may send

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        aoi_wins = jnp.arange(len(self.aoi)) == sample_categorical(self.aoi, seen.coins[1])
        deadline_wins = user_indices(system.shape.users_by_kind[1]) == sample_categorical(
            self.deadline, seen.coins[0]
        )
        priorities = Priorities(aoi=1 + aoi_wins, deadline=3 * deadline_wins)
        return priorities.only(aoi_wins, deadline_wins) if self.idles else priorities, memory
