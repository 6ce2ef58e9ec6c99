"""Largest debt first (Hou, Borkar and Kumar, 2009), then oldest first."""

import jax.numpy as jnp
from jaxtyping import PyTree

from aoi_jax.model.actions import TIE, Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.scheduling.planner import Planner


class DebtFirst(Planner):
    """A deadline user that is a whole packet behind (Z >= 1), largest Z first; else the oldest AoI
    user; else, so that no slot is wasted, any deadline user with a packet."""

    ignores = ("V", "discount")
    has_feedback = False  # beyond Z = 1, the level makes no difference to AoI users

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        deadline = jnp.where(seen.backlog >= 1 - TIE, seen.backlog, seen.backlog - 1)
        return Priorities(aoi=seen.age / (2 * system.max_age), deadline=deadline), memory
