"""Run a batch of rollouts from the host, in segments, so that it can report and be stopped."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from aoi_jax.compiler.runtime import with_float64
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System, take_rows
from aoi_jax.policies.base.scheduler import Scheduler
from aoi_jax.simulation.backend_choice import load
from aoi_jax.simulation.batch import Batch, for_every_rollout, set_up
from aoi_jax.simulation.counts import Counts
from aoi_jax.simulation.rollout import Rollout
from aoi_jax.simulation.tally import CHECKPOINTS, Recorder, Tally, checkpoints

_SEGMENT_SECONDS = 0.25


class Outcome(NamedTuple):
    tallies: list[Tally]  # for each point
    backend: str  # the one that ran
    warning: str  # why, if it is not the one that was asked for


def bytes_per_rollout(shape: Shape) -> int:
    """Counts, with their copies on the device and the host; the state, and checkpoints."""
    counts = shape.aoi_users * shape.max_age + shape.frame_length * (shape.users + 2)
    counts += shape.aoi_users * shape.max_age * any(len(user.axes) > 1 for user in shape.members)
    return 20 * counts + 160 * shape.users + 32 * CHECKPOINTS * len(shape.constraints)


class _Run:
    """A batch on its device, and how far it has come."""

    def __init__(
        self,
        schedulers: Sequence[Scheduler],
        set_up: Callable[[Sequence[Scheduler]], Batch],
        backend: str,
        code: str,
    ) -> None:
        self._set_up, self._wanted, self._policy_key = (
            set_up,
            backend,
            (code, schedulers[0].batch_key()),
        )
        self._load(schedulers)
        self._done, self._stride = 0, 1

    def _load(self, schedulers: Sequence[Scheduler], resumed: Rollout | None = None) -> None:
        batch, self._schedulers = self._set_up(schedulers), schedulers
        batch = batch if resumed is None else batch._replace(rollouts=resumed)
        self.backend, self.warning = load(batch, self._wanted, self._policy_key)

    def _timed(self, stop: int) -> float:
        """Run up to a frame, and give the seconds that it took."""
        began = time.perf_counter()
        self.backend.advance(self._done, stop)
        return time.perf_counter() - began

    def _segment(self, stop: int) -> float:
        """The same, but if pfDPP's Z/V went beyond its table, run again with a larger table."""
        while self._schedulers[0].is_extensible:
            before, seconds = self.backend.read(), self._timed(stop)
            memory, schedulers = (
                self.backend.read(lambda rollouts: rollouts.memory),
                self._schedulers,
            )
            larger = [
                old.extended_for(take_rows(memory, point)) for point, old in enumerate(schedulers)
            ]
            if not any(larger):
                return seconds
            self._load([new or old for new, old in zip(larger, schedulers, strict=True)], before)
        return self._timed(stop)

    def advance_to(self, frame: int, on_frames: Callable[[int], None]) -> None:
        """Between segments of about equal time, the host reports its progress."""
        while self._done < frame:
            stop = min(self._done + self._stride, frame)
            pace = (stop - self._done) / self._segment(stop)
            on_frames(stop - self._done)
            self._done, self._stride = stop, max(1, int(pace * _SEGMENT_SECONDS))

    def forget(self, nothing: Counts) -> None:
        """Discard what was counted so far."""
        state, memory, true_ages = self.backend.read(
            lambda rollouts: (rollouts.state, rollouts.memory, rollouts.observer.true_ages)
        )
        counts = for_every_rollout(nothing, len(true_ages), true_ages.shape[-1])
        self.backend.write(Rollout(state, memory, counts._replace(true_ages=true_ages)))


@with_float64
def simulate(
    schedulers: Sequence[Scheduler],
    systems: Sequence[System],
    *,
    frames: int,
    seeds: Sequence[int],
    replicas: Sequence[int],
    backend: str,
    warmup: int = 0,
    code: str = "",
    spare_bytes: int = 0,
    on_frames: Callable[[int], None] = lambda frames: None,
) -> Outcome:
    """Simulate each scheduler on its system, once for each numbered replica.

    It measures `frames` frames, after `warmup` more. `seeds` has one seed for all, or,
    on a back end other than `llvm`, one for each.

    `code` tells versions of a user's policy apart. `on_frames` hears of progress, and may raise.
    """
    nothing = Counts.at_start(systems[0])

    def batch_of(schedulers: Sequence[Scheduler]) -> Batch:
        return set_up(schedulers, systems, seeds, replicas, nothing, spare_bytes)

    run = _Run(schedulers, batch_of, backend, code)
    if warmup:
        run.advance_to(warmup, on_frames)
        run.forget(nothing)
    recorder = Recorder(systems, frames, run.backend)
    for checkpoint in checkpoints(frames).tolist():
        run.advance_to(warmup + checkpoint, on_frames)
        recorder.sample(run.backend)
    return Outcome(recorder.tallies(run.backend), run.backend.name, run.warning)
