"""From a config to rows, and from the rows still to be run to batches that fit in memory."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from aoi_jax import limits, policies
from aoi_jax.dp.grid import Grid
from aoi_jax.errors import InputError
from aoi_jax.model.system import Shape, System, build_system, frames_in, identity
from aoi_jax.policies._interface import Footprint, Policy
from aoi_jax.simulation.fingerprint import Fingerprints
from aoi_jax.simulation.rollout import CHECKPOINTS, bytes_per_rollout
from aoi_jax.sweep.config import Config
from aoi_jax.sweep.settings import Entrant
from aoi_jax.sweep.store import key_for
from aoi_jax.sweep.workers import Workers, host_memory
from aoi_jax.units import format_bytes, format_count

# Users times rollouts in a batch: what fits in a core's cache, or what fills a GPU.
_BATCH_WIDTH = {"cpu": 4096}
_ACCELERATOR_WIDTH = 2**19
_VECTOR_REPLICAS = 32  # fewer replicas than this waste the vector units


class Row(NamedTuple):
    key: str
    point: int
    label: str
    policy: Policy
    code: str  # of a user's policy, which is then already prepared; empty for a built-in one
    system: System
    frames: int
    seed: int
    replicas: int


class Batch(NamedTuple):
    """Rows that run together, `chunk` replicas at a time, padded to `width` to share compiled code."""

    rows: list[Row]
    width: int
    chunk: int
    memory: int

    @property
    def chunks(self) -> list[range]:
        return [
            range(start, start + self.chunk)
            for start in range(0, self.rows[0].replicas, self.chunk)
        ]


class Plan(NamedTuple):
    batches: list[Batch]
    at_once: int
    spare_bytes: int  # for each running batch's caches


def _row_bytes(shape: Shape, replicas: int) -> int:
    """To hold and summarise all of a row's counts."""
    return 2 * replicas * bytes_per_rollout(shape)


def _batch_bytes(needs: Footprint, shape: Shape, points: int, chunk: int, replicas: int) -> int:
    per_point = (
        needs.per_point
        + chunk * needs.per_rollout
        + (chunk + replicas // 3) * bytes_per_rollout(shape)
    )
    return needs.fixed + points * per_point + _row_bytes(shape, replicas)


def _least_bytes(needs: Footprint, shape: Shape, replicas: int) -> int:
    return _batch_bytes(needs, shape, 1, needs.fixed_replicas or 1, replicas)


def _fits(policy: Policy, shape: Shape, replicas: int, memory: int) -> bool:
    needs = policy._footprint(shape)
    return _least_bytes(needs, shape, replicas) <= memory and (
        not needs.states or Grid.reachable(shape).within_limits
    )


def _require_room(
    config: Config, position: int, entrant: Entrant, shape: Shape, replicas: int, memory: int
) -> None:
    if _fits(entrant.policy, shape, replicas, memory):
        return
    needs = entrant.policy._footprint(shape)
    need = f"{format_bytes(_least_bytes(needs, shape, replicas))} of memory"
    working = [
        name
        for name in policies._names()
        if _fits(policies._build(name, {}), shape, replicas, memory)
    ]
    if not needs.states or not working:
        message = f"{replicas:,} replicas of this system need {need}, and the limit is {format_bytes(memory)}."
        raise config._source.error(
            ("replicas",),
            f"{message} Lower replicas, max_age or the number of users, or raise --memory.",
        )
    raise config._source.error(
        ("policies", position),
        f"{entrant.label} needs {format_count(needs.states)} states and {need}. The limits are "
        f"{format_bytes(memory)} (--memory), {limits.DP_USERS} users and {limits.STATES:,} states times slots. "
        f"Make the system smaller, or use a policy that fits: {', '.join(working)}.",
    )


def result_bytes(config: Config, shapes: Iterable[Shape]) -> int:
    """The records, the dataset that pads them all to the largest, and its file."""
    replicas = max(point.scenario.replicas for point in config._points)
    numbers = max(
        3 * shape.users * replicas
        + 2 * shape.aoi_users * shape.max_age
        + 2 * shape.frame_length * shape.users
        + 4 * CHECKPOINTS * (shape.deadline_users + 1)
        for shape in shapes
    )
    return len(config._points) * len(config._entrants) * (3 * 8 * numbers + 8000)


def plan_rows(config: Config, memory: int) -> list[Row]:
    """A row for each point and policy, in the order of the summary. What cannot run is refused here."""
    systems, checked = [], set()
    for point in config._points:
        systems.append(system := build_system(point.scenario))
        if (system.shape, point.scenario.replicas) not in checked:
            checked.add((system.shape, point.scenario.replicas))
            for position, entrant in enumerate(config._entrants):
                _require_room(
                    config, position, entrant, system.shape, point.scenario.replicas, memory
                )
            if (size := result_bytes(config, [system.shape])) > host_memory():
                raise config._source.error(
                    ("sweep",),
                    f"its results need {format_bytes(size)}, more than this machine has. Split the sweep.",
                )
    rows, fingerprints = [], Fingerprints()
    for number, (point, system) in enumerate(zip(config._points, systems, strict=True)):
        scenario, frames = point.scenario, frames_in(point.scenario.slots, system)
        for position, (label, policy, _) in enumerate(config._entrants):
            mixed = system.shape.aoi_users and system.shape.deadline_users
            if policy._uses_v and mixed and "V" not in scenario.model_fields_set:
                raise config._source.error(
                    ("V",),
                    f"is missing, and {label} needs it. Add for example 'V: 10', or sweep it.",
                )
            code = ""
            if type(policy).__module__.startswith("aoi_jax."):
                try:
                    what = policy._identity(system)
                except InputError as error:
                    raise config._source.error(("policies", position), str(error)) from None
            else:
                policy = policy.prepare(system)
                code, data = fingerprints.of(policy, system)
                what = code + data + identity(system)
            key = key_for("run", what, frames, scenario.seed, scenario.replicas)
            rows.append(
                Row(
                    key,
                    number,
                    label,
                    policy,
                    code,
                    system,
                    frames,
                    scenario.seed,
                    scenario.replicas,
                )
            )
    return rows


def _batch_size(
    rows: int, tables: int, example: Row, workers: int, memory: int, platform: str
) -> tuple[int, int]:
    """Points and replicas in a batch. `tables` counts the systems that differ in more than V and targets."""
    shape, replicas, needs = (
        example.system.shape,
        example.replicas,
        example.policy._footprint(example.system.shape),
    )
    if needs.fixed_replicas:
        return 1, needs.fixed_replicas
    rollouts = max(_BATCH_WIDTH.get(platform, _ACCELERATOR_WIDTH) // shape.users, _VECTOR_REPLICAS)
    # Points share their replicas' random draws, so several points with fewer replicas are cheaper.
    chunks = math.ceil(replicas / max(rollouts // min(rows, 8), _VECTOR_REPLICAS))
    while (
        _batch_bytes(needs, shape, 1, math.ceil(replicas / chunks), replicas) > memory
        and chunks < replicas
    ):
        chunks = min(2 * chunks, replicas)
    points = min(rows, max(1, rollouts // math.ceil(replicas / chunks)))
    while (
        points > 1
        and _batch_bytes(needs, shape, points, math.ceil(replicas / chunks), replicas) > memory
    ):
        points //= 2
    batches = math.ceil(rows / points)
    if (
        batches * chunks % workers and batches * chunks < 4 * workers
    ):  # share a short sweep out evenly
        if tables > 1 or replicas < chunks * workers * _VECTOR_REPLICAS:
            batches = min(rows, math.ceil(batches / workers) * workers)
        if batches * chunks % workers and (
            batches * chunks < workers or replicas >= chunks * workers * _VECTOR_REPLICAS
        ):
            chunks = min(replicas, chunks * workers)
    return math.ceil(rows / batches), math.ceil(replicas / chunks)


def plan_batches(rows: Iterable[Row], workers: Workers) -> Plan:
    """Every batch of one policy and shape has the same size, so it is compiled once."""
    groups: dict[Hashable, dict[Hashable, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in {row.key: row for row in rows}.values():
        groups[row.label, row.code, row.system.shape, row.replicas][row.frames, row.seed].append(
            row
        )
    examples = [next(iter(group.values()))[0] for group in groups.values()]
    largest = max(
        (
            _least_bytes(row.policy._footprint(row.system.shape), row.system.shape, row.replicas)
            for row in examples
        ),
        default=1,
    )
    at_once = max(1, min(workers.count, workers.memory // largest))
    memory, batches = workers.memory // at_once, []
    for group, example in zip(groups.values(), examples, strict=True):
        table_of = {
            row.key: identity(row.system, ignoring=("V", "target"))
            for runs in group.values()
            for row in runs
        }
        share = math.ceil(at_once / len(group))
        points, chunk = _batch_size(
            max(map(len, group.values())),
            len(set(table_of.values())),
            example,
            share,
            memory,
            workers.platform,
        )
        size = _batch_bytes(
            example.policy._footprint(example.system.shape),
            example.system.shape,
            points,
            chunk,
            example.replicas,
        )
        for runs in group.values():
            runs.sort(key=lambda row: table_of[row.key])
            batches += [
                Batch(runs[start : start + points], points, chunk, size)
                for start in range(0, len(runs), points)
            ]
    return Plan(
        batches, at_once, max(0, memory - max((batch.memory for batch in batches), default=0))
    )
