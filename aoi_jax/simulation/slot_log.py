"""One replica slot by slot: a run's own rollout, with a log in place of its counts."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.simulation.backend_choice import load
from aoi_jax.simulation.batch import set_up
from aoi_jax.simulation.rollout import Slot, backlogs_in_packets
from aoi_jax.storage.records import Record

_SLOTS_IN_A_CALL = 1024
_CACHE_BYTES = 10**8


def _shown(system: System, slot: Slot) -> dict[str, Array]:
    backlogs = backlogs_in_packets(system, slot.before)
    seen = observe(system, slot.before.variables, backlogs, jnp.int32(1), slot.frame, jnp.zeros(2))
    return {
        "age": seen.age,
        "queue": seen.queue,
        "backlogs": backlogs,
        "waited": jnp.where(seen.has_update, seen.waited, -1),
        "channel": jnp.append(seen.deadline_state, seen.aoi_state),
        "picked": slot.after.picked,
        "delivered": slot.after.delivered,
        "happened": jnp.asarray(slot.happened),
        "frame": slot.frame,
        "slot": slot.number,
    }


class _Log(NamedTuple):
    """The latest frames. Each overwrites the row of an earlier one."""

    columns: dict[str, Shaped[AnyArray, "frames slots ..."]]

    @classmethod
    def for_frames(cls, system: System, frames: int) -> Self:
        shape = system.shape
        kinds = dict.fromkeys(["age", "waited"], ((shape.aoi_users,), "i4"))
        kinds |= dict.fromkeys(["picked", "delivered"], ((shape.users,), "?"))
        kinds |= {"queue": ((shape.deadline_users,), "i4"), "channel": ((shape.users,), "i4")}
        kinds |= {"backlogs": ((len(shape.constraints),), "f8")}
        singles = {"happened": ((), "?"), "frame": ((), "i4"), "slot": ((), "i4")}
        rows = frames, shape.frame_length
        return cls(
            {
                name: np.zeros(rows + size, dtype)
                for name, (size, dtype) in (kinds | singles).items()
            }
        )

    def with_frame(self, seen: Observation) -> Self:
        return self

    def with_slot(self, system: System, slot: Slot) -> Self:
        def write(column: Array, value: Array) -> Array:
            return column.at[slot.frame % len(column), slot.number].set(value)

        return type(self)(jax.tree.map(write, self.columns, _shown(system, slot)))


@on_cpu_in_float64
def follow(
    policy: Planner,
    system: System,
    seed: int,
    replica: int,
    warmup: int,
    slots: int,
    compiles: bool = True,
) -> Record:
    """Arrays that lead with the slots after `warmup` frames. Users are in the order of picks.

    It rounds as a sweep on the CPU would. So a policy's priorities are computed by the same back
    end, and, if their rounding depends on the batch, among the same replicas.
    """
    needs = policy.footprint(system.shape, False)
    backend, width = (
        "llvm" if compiles and not needs.needs_xla else "xla",
        needs.fixed_replicas or 1,
    )
    replicas = range(replica // width * width, (replica // width + 1) * width)
    wanted = -(-slots // int(system.mean_length))
    frames = max(1, min(wanted, _SLOTS_IN_A_CALL // system.shape.frame_length))
    log = _Log.for_frames(system, frames)
    batch = set_up([policy.scheduler(system)], [system], [seed], replicas, log, _CACHE_BYTES)
    running, _ = load(batch, backend, None)
    for first in range(0, warmup, 64 * frames):  # in short calls, so that Ctrl-C is heard
        running.advance(first, min(first + 64 * frames, warmup))
    parts, found, first = [], 0, warmup
    while found < slots:
        running.advance(first, first + frames)
        columns = running.read(lambda rollouts: rollouts.observer.columns)
        rows = np.arange(first, first + frames) % frames
        shown = {
            name: column[0, ..., replicas.index(replica)][rows] for name, column in columns.items()
        }
        happened = shown.pop("happened")
        parts.append({name: column[happened] for name, column in shown.items()})
        found, first = found + int(happened.sum()), first + frames
    return {name: np.concatenate([part[name] for part in parts])[:slots] for name in parts[0]}
