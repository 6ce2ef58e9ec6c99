"""Tell versions of a user's policy apart by what they compile to.

Source text would miss a changed helper, global or closure. The traced program misses none of them.
"""

import uuid
from collections.abc import Hashable

import numpy as np

from aoi_jax.model.system import System
from aoi_jax.runtime import digest, with_float64
from aoi_jax.scheduling.scheduler import Scheduler
from aoi_jax.simulation.rollout import rollout_kernel, set_up


class Fingerprints:
    """Traces each kind of policy once. Code can change between sweeps, so each needs a new one."""

    def __init__(self) -> None:
        self._programs: dict[Hashable, str] = {}

    @with_float64
    def of(self, scheduler: Scheduler, system: System) -> tuple[str, str]:
        """Hashes of the program, and of the data that the policy brings to it."""
        static, inputs, carry = set_up([scheduler], [system], [0], range(1))
        kind = scheduler.batch_key(), system.shape
        if kind not in self._programs:
            text = rollout_kernel(static).lower(inputs, carry, np.int32(0), np.int32(0)).as_text()
            # What a Python callback does cannot be seen, so its results are never reused.
            self._programs[kind] = uuid.uuid4().hex if "callback" in text else digest(text)
        return self._programs[kind], digest(inputs.schedulers, carry.memory)
