"""Warnings about a finished sweep's results. Each is given once, however many rows share it."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from aoi_jax.config.points import describe
from aoi_jax.config.units import format_bytes, format_count
from aoi_jax.model.system import costs_by_age
from aoi_jax.simulation.rare_ages import rare_ages
from aoi_jax.solvers.grid import Grid, too_many_actions_note
from aoi_jax.solvers.optimum.constrained import optimum_bytes
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

# What the warning is about, the point, and the text, in which {at} stands for the points.
Finding = tuple[Hashable, int, str]
_MOST_OF_A_KIND = 5
_HIDDEN_BY_CAP = 0.01
_NO_OPTIMUM = "Its cells are empty; see aoi_lower_bound and gap_at_most."


def _at(study: Study, points: list[int]) -> str:
    """The swept values that some points have in common."""
    first, *others = (study.sweep.points[point].swept for point in points)
    shared = {key: own for key, own in first.items() if all(other[key] == own for other in others)}
    return f" at {describe(shared)}" if shared else ""


def _infeasible(study: Study, point: int) -> Finding:
    room, system = study.headroom(point), study.systems[point]
    lower, upper = room
    targets, fault = np.maximum(system.bounds * system.shape.signs, 0), "meets all targets."
    exact = lower > upper * (1 - 1e-6)
    if np.count_nonzero(targets) == 1 and exact:
        _, user = study.constraint_names(point)[targets.argmax()]
        most = f"The largest feasible target is {targets.max() * upper:.8g}."
        fault = f"gives {user} {targets.max():g} packets a frame. {most}"
    elif room.infeasible:
        fault += f" Together they reach {'at most ' * (not exact)}{upper:.4%} of their values."
    return None, point, f"infeasible{{at}}: no policy {fault}"


def _unmet(study: Study, row: Row) -> Finding:
    usage, bounds, shape = study.usage(row), row.system.bounds, row.system.shape
    shortfalls, noise = study.shortfalls(row), study.usage_noise(row)
    # The largest miss is named, and one that is beyond noise comes before any that is not.
    worst = np.lexsort((shortfalls / np.maximum(bounds, 1e-300), shortfalls > noise))[-1]
    column, user = study.constraint_names(row.point)[worst]
    unit = {"throughput": "packets", "attempts": "transmissions"}.get(column, column)
    text = f"{row.label} gave {user} {usage[worst]:.5g} of {bounds[worst]:g} {unit} a frame"
    if study.is_unmet_by_noise(row):
        text += f", which is within noise (+/- {noise[worst]:.2g}) of what unmet_tolerance allows."
        text += " Raise replicas or slots."
    elif row.replicas == 1:
        text += ". With one replica, that may be noise. Raise replicas."
    elif not shape.aoi_users:
        text += "." + " Raise slots." * row.policy.reacts_to_backlog
    else:
        mend = " Raise slots or lower V." * row.policy.needs_v
        text += f", so its AoI looks better than it is.{mend}"
    return row.key, row.point, f"unmet{{at}}: {text}"


def _unsettled(study: Study, row: Row) -> Finding:
    mend = "Add 'warmup: auto', or raise slots"
    if row.warmup:
        length = f"{row.warmup * row.system.mean_length:,.0f} slots"
        mend = f"A warm-up of {length} was not enough. Raise slots or warmup"
    weighs = row.policy.needs_v and row.system.shape.constraints
    fault = f"{row.label} has not reached its steady state, so its AoI is not the long-run one."
    return row.key, row.point, f"not settled{{at}}: {fault} {mend}{', or lower V' * bool(weighs)}."


def _capped(study: Study, dataset: xr.Dataset) -> Iterator[Finding]:
    aoi, uncapped = (dataset[key].mean("replica").values.ravel() for key in ("aoi", "aoi_uncapped"))
    if count := np.count_nonzero(uncapped > (1 + _HIDDEN_BY_CAP) * aoi):
        worst = int(np.nanargmax(uncapped / np.maximum(aoi, 1e-300)))
        row = study.rows[worst]
        hidden = row.system.weight * study.store[row.key]["beyond_cap"].mean(axis=1)
        user = study.sweep.points[row.point].scenario.names("aoi")[hidden.argmax()]
        text = (
            f"max_age shapes {count} of {len(aoi)} rows. It cuts the AoI of {row.label}{{at}} by"
            f" {1 - aoi[worst] / uncapped[worst]:.1%}, from {uncapped[worst]:.5g} (aoi_uncapped) to"
            f" {aoi[worst]:.5g}, most of it at {user}. Raise max_age if ages should be unbounded."
        )
        alike = (own.point for own in study.rows if own.key == row.key)
        yield from ((None, point, text) for point in alike)


def _heavy_tails(study: Study) -> Iterator[Finding]:
    for row in (row for row in study.rows if row.system.shape.aoi_users):
        slots = row.replicas * row.frames * row.system.mean_length
        counts = np.rint(slots * study.store[row.key]["age_histogram"])
        costs = row.system.weight[:, None] * costs_by_age(row.system)
        if costs.any() and (counts * costs).sum() == 0:
            fault = f"under {row.label}, no age that has a cost was reached, so aoi is 0 +/- 0."
            mend = "If such ages can occur, raise slots or replicas until they do."
            yield row.key, row.point, f"rare ages{{at}}: {fault} {mend}"
        elif rare := rare_ages(counts, costs):
            times = "once" if rare.times_reached == 1 else f"{rare.times_reached} times"
            text = (
                f"rare ages{{at}}: under {row.label}, ages from {rare.first_age} up were reached"
                f" only {times}, but carry {rare.share_of_cost:.0%} of aoi. So aoi may be far off,"
                " most likely too low, and its interval too narrow. Raise slots or replicas."
            )
            yield row.key, row.point, text


def _too_large(study: Study) -> Iterator[Finding]:
    wanted = study.sweep.settings.optimum or study.sweep.settings.frontier
    for shape in dict.fromkeys(system.shape for system in study.systems if wanted):
        if shape.aoi_users and not study.optimum_fits(shape):
            states, size = Grid.reachable(shape).states, format_bytes(optimum_bytes(shape))
            needs = f"the optimum of {shape.users} users needs {format_count(states)} states"
            sets = too_many_actions_note(Grid.reachable(shape))
            yield None, 0, f"{needs} and {size}, which is too large.{sets} {_NO_OPTIMUM}"


def _failed(study: Study) -> Iterator[Finding]:
    solves = {"aoi_optimal": study.optimum_key, "the frontier": study.frontier_key}
    solves["feasibility"] = study.feasibility_key
    points = range(len(study.systems))
    cells = [(name, key_of(point), point) for point in points for name, key_of in solves.items()]
    cells += [(f"the row of {row.label}", row.key, row.point) for row in study.rows]
    cells += [(f"the gap of {r.label}", study.delivered_key(r), r.point) for r in study.rows]
    for name, key, point in cells:
        if "failure" in (record := study.found(key)):
            empty = "partly empty" if "aoi" in record else "empty"
            yield None, point, f"{name} is left {empty}{{at}}: {record['failure']}"


def _cautions(study: Study) -> Iterator[Finding]:
    for row in study.rows:
        if warning := str(study.store[row.key].get("caution", "")):
            names = study.sweep.points[row.point].scenario.user_order()
            yield None, row.point, f"{row.label}{{at}}: {warning.format(*names)}"


def _outdated(study: Study) -> Iterator[Finding]:
    if count := sum("settled" not in study.store[row.key] for row in study.rows):
        fault = f"{count} rows were stored by version 0.1.0, and lack settled and aoi_uncapped."
        yield None, 0, f"{fault} To get them, run into another folder."


def advise(study: Study, dataset: xr.Dataset) -> Iterator[str]:
    status, settled = (dataset[name].values.ravel() for name in ("status", "settled"))
    rows = list(zip(study.rows, status, settled, strict=True))
    infeasible = dict.fromkeys(row.point for row, state, _ in rows if state == "infeasible")
    unmet = [row for row, state, _ in rows if state == "unmet"]
    for findings in (
        (_infeasible(study, point) for point in infeasible),
        (_unmet(study, row) for row in unmet if not study.is_unmet_by_noise(row)),
        (_unmet(study, row) for row in unmet if study.is_unmet_by_noise(row)),
        (
            _unsettled(study, row)
            for row, state, rests in rows
            if rests == 0 and state != "infeasible"
        ),
        *(_failed(study), _too_large(study), _capped(study, dataset), _outdated(study)),
        *(_heavy_tails(study), _cautions(study)),
    ):
        points = defaultdict(list)
        for subject, point, text in findings:
            points[subject, text].append(point)
        texts = (text.replace("{at}", _at(study, own)) for (_, text), own in points.items())
        messages = list(dict.fromkeys(texts))
        yield from messages[:_MOST_OF_A_KIND]
        if (more := len(messages) - _MOST_OF_A_KIND) > 0:
            yield f"... and {more:,} more like the last; see the summary."
