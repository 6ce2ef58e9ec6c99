"""Stop a run in which a user's own policy or model has made a mistake."""

import jax
import numpy as np

from aoi_jax.model.own_model.run_check import refuse_faults
from aoi_jax.model.pytrees import take_rows
from aoi_jax.model.system import System
from aoi_jax.policies.base.scheduler import Scheduler, Watched, noted_mistakes
from aoi_jax.simulation.backends import Backend


def refuse_mistakes(scheduler: Scheduler, systems: System, backend: Backend) -> None:
    """Raise an `InputError` if a rollout of a batch has noted a mistake. Built-in code notes none.

    `scheduler` is that of any point, and `systems` are those of all points, stacked.
    """
    noted = backend.read(
        lambda rollouts: (noted_mistakes(scheduler, rollouts.memory), rollouts.state.faults)
    )
    points = [point for array in jax.tree.leaves(noted) for point in np.nonzero(array)[0][:1]]
    if points:
        system, at_point = take_rows((systems, noted), min(points))
        of_policy, of_models = jax.tree.map(lambda array: np.moveaxis(array, -1, 0), at_point)
        refuse_faults(system, of_models)
        if isinstance(scheduler, Watched):
            scheduler.refuse_mistakes(system, of_policy)
