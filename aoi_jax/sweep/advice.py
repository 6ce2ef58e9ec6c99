"""Warn about the results of a finished sweep that are missing or could mislead.

Each cause has a function that makes `Finding`s. All findings of one cause become one warning, which
describes the worst of them and counts the rest.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from aoi_jax.config.units import counted, first_few, format_bytes, format_count
from aoi_jax.model.cost_scales import costs_by_age
from aoi_jax.model.mdp.source import ModelSource
from aoi_jax.model.shape import EVERYONE, Shape
from aoi_jax.model.system import System
from aoi_jax.model.user_models.aging import Aging
from aoi_jax.model.user_models.wrapper import innermost
from aoi_jax.report.tails import drawn_tails, few_events_warning
from aoi_jax.simulation.rare_ages import rare_ages
from aoi_jax.solvers.grid import Grid, too_many_actions_note
from aoi_jax.solvers.optimum.constrained import optimum_bytes
from aoi_jax.sweep import medium_advice
from aoi_jax.sweep.findings import Finding, one_warning
from aoi_jax.sweep.results import objective_column
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

_MAX_AOI_BEYOND_CAP = 0.01  # the share by which `aoi_uncapped` may exceed `aoi` without a warning
_MAX_USERS_CHECKED = 50  # With more, only the pooled tail shares are checked for few events.
_MAX_FAILURES_NAMED = 6
_MAX_SHARE_AT_CAP = 0.01  # of a user model's slots, without a warning
_EXACT_HEADROOM_TOLERANCE = 1e-6  # bounds on the headroom that are this close count as its value

# What a constraint counts, and what its bound is called, by its column.
_USAGE_WORDS = {
    "throughput": ("deliveries a frame", "target"),
    "attempts": ("attempts a frame", "budget"),
    "energy": ("of energy a frame", "budget"),
    "mean_cost": ("as its mean cost", "limit"),
}


def _objective_word(shape: Shape) -> str:
    return {"energy": "energy", "drops": "rate of drops"}.get(shape.objective or "", "AoI")


def _infeasible(study: Study, point: int) -> Finding:
    headroom = study.headroom(point)
    system = study.systems[point]
    targets = np.where(system.shape.signs > 0, system.bounds, 0)
    has_limits = any(usage.signal == "cost" for usage in system.shape.constraints)
    is_exact = headroom.lower > headroom.upper * (1 - _EXACT_HEADROOM_TOLERANCE)
    if has_limits and (headroom.upper < 0 or not targets.any()):
        text = "no policy keeps every aoi_limit."
        if headroom.upper < 0:
            text += f" Together they must rise by at least {-headroom.upper:.4%}."
    elif has_limits:
        text = "no policy meets all targets and keeps every aoi_limit."
        if headroom.infeasible:
            text += f" The targets reach at most {headroom.upper:.4%} of their values."
    elif np.count_nonzero(targets) == 1 and is_exact:
        _, user = study.constraint_names(point)[targets.argmax()]
        text = (
            f"no policy gives {user} {targets.max():g} packets a frame."
            f" The largest feasible target is {targets.max() * headroom.upper:.8g}."
        )
    else:
        text = "no policy meets all targets."
        if headroom.infeasible:  # otherwise only the optimum's test proved it, and gave no figure
            share = f"{headroom.upper:.4%}" if is_exact else f"at most {headroom.upper:.4%}"
            text += f" Together they reach {share} of their values."
    if any(not usage.at_least and usage.signal != "cost" for usage in system.shape.constraints):
        text += " That is with every budget kept."
    return Finding(f"infeasible{{at}}: {text}", point, severity=-headroom.upper)


def _unmet(study: Study, row: Row) -> Finding:
    shortfalls = study.shortfalls(row)
    noise = study.usage_half_width(row)
    # The largest relative miss is named, but one that is beyond noise goes before any that is not.
    worst = np.lexsort((row.relative_to_bounds(shortfalls), shortfalls > noise))[-1]
    column, user = study.constraint_names(row.point)[worst]
    usage, bound = study.usage(row)[worst], row.system.bounds[worst]
    is_shared = row.system.shape.constraints[worst].user == EVERYONE
    who = "all users together" if is_shared else f"'{user}'"
    unit, limit = _USAGE_WORDS.get(column, (f"of {column} a frame", "limit"))
    text = f"under {row.label}, {who} had {usage:.5g} {unit}, against a {limit} of {bound:g}"
    if study.is_unmet_by_noise(row):
        text += f", which is within noise (+/- {noise[worst]:.2g}) of what unmet_tolerance allows."
        text += " Raise replicas or slots."
    elif row.replicas == 1:
        text += ". With one replica, that may be noise. Raise replicas."
    elif not row.system.shape.has_objective:
        text += "."
        if row.code:
            text += " If the policy reacts to its virtual queues, raise slots."
        elif row.policy.reacts_to_backlog:
            text += " Raise slots."
    else:
        text += f", so the {_objective_word(row.system.shape)} looks better than it is."
        if row.policy.needs_v:
            text += " Raise slots or lower V."
    severity = 0.0 if study.is_unmet_by_noise(row) else row.relative_to_bounds(shortfalls)[worst]
    return Finding.of_row(row, f"unmet{{at}}: {text}", severity)


def _unsettled(row: Row) -> Finding:
    if row.warmup:
        slots = row.warmup * row.system.mean_length
        fix = f"A warm-up of {slots:,.0f} slots was not enough. Raise slots or warmup"
    else:
        fix = "Add 'warmup: auto', or raise slots"
    if row.policy.needs_v and row.system.shape.constraints:
        fix += ", or lower V"
    word = _objective_word(row.system.shape)
    problem = (
        f"{row.label} has not reached its steady state, so its {word} is not the long-run one."
    )
    return Finding.of_row(row, f"not settled{{at}}: {problem} {fix}.", severity=float(row.system.V))


def _failed_solves(study: Study) -> Iterator[Finding]:
    # Each result that may have failed, as its name in the message, its key and its point.
    results: list[tuple[str, str | None, int]] = []
    for point, system in enumerate(study.systems):
        prefix = objective_column(system.shape)
        results.append((f"{prefix}_optimal", study.optimum_key(point), point))
        results.append((f"{prefix}_lower_bound", study.bound_key(point), point))
        results.append(("the frontier", study.frontier_key(point), point))
        results.append(("feasibility", study.feasibility_key(point), point))
    for row in study.rows:
        results.append((f"the row of {row.label}", row.key, row.point))
    for row in study.rows:
        results.append((f"the gap of {row.label}", study.delivered_optimum_key(row), row.point))
        if row.system.shape.constraints:  # otherwise it rests on the point's own bound
            bound_key = study.delivered_bound_key(row)
            results.append((f"gap_at_most of {row.label}", bound_key, row.point))
    failed = [(name, key, point) for name, key, point in results if "failure" in study.record(key)]
    if not failed:
        return
    first_name, first_key, first_point = failed[0]
    record = study.record(first_key)
    how_empty = "partly empty" if "aoi" in record else "empty"
    text = f"{first_name} is left {how_empty}{{at}}: {record['failure']}"
    if (shape := study.systems[first_point].shape).has_models:
        text += f" The system has {format_count(Grid.full(shape).states)} states."
    others = [name for name, key, _ in failed if (name, key) != (first_name, first_key)]
    if others:
        names = first_few(list(dict.fromkeys(others)), _MAX_FAILURES_NAMED)
        text += f" Failed solves also leave empty cells in: {names}."
    for name, key, point in failed:
        if (name, key) == (first_name, first_key):
            yield Finding(text, point)


def _why_optimum_is_too_large(study: Study, points: list[int]) -> str | None:
    """Describe the smallest system among these points whose optimum does not fit, if any."""
    shapes = dict.fromkeys(study.systems[point].shape for point in points)
    too_large = [shape for shape in shapes if shape.has_objective and not study.optimum_fits(shape)]
    if not too_large:
        return None
    shape = min(too_large, key=optimum_bytes)
    grid = Grid.reachable(shape)
    return (
        f"optimum of {counted(shape.users, 'user')} needs {format_count(grid.states)} states and"
        f" {format_bytes(optimum_bytes(shape))}, which is too large.{too_many_actions_note(grid)}"
    )


def note_on_optimum(study: Study) -> str | None:
    """Say where the lower bound stands in for the optimum. This is expected, and no warning."""
    points = [point for point in range(len(study.systems)) if study.bound_key(point)]
    reason = _why_optimum_is_too_large(study, points)
    return reason and f"The {reason} From that size on, the lower bound stands in for it."


def _optimum_too_large(study: Study) -> Iterator[Finding]:
    """Find an optimum or a frontier that is asked for, and that nothing stands in for."""
    settings = study.sweep.settings
    points = [
        point
        for point in range(len(study.systems))
        if settings.frontier or (settings.optimum and not study.bound_key(point))
    ]
    if reason := _why_optimum_is_too_large(study, points):
        left_out = "the frontier is left out" if settings.frontier else "its cells are empty"
        yield Finding(f"the {reason} From that size on, {left_out}.")


def _bound_too_large(study: Study) -> Iterator[Finding]:
    if not study.sweep.settings.optimum:
        return
    for point, system in enumerate(study.systems):
        if system.shape.has_objective and (reason := study.why_bound_is_too_large(point)):
            reason = reason.format(*study.sweep.points[point].scenario.user_order())
            column = f"{objective_column(system.shape)}_lower_bound"
            yield Finding(f"{column} is left empty{{at}}: {reason}", point)


def _age_cap(study: Study, dataset: xr.Dataset) -> Iterator[Finding]:
    """Count the rows whose AoI is understated because of `max_age`, and describe the worst."""
    aoi = dataset["aoi"].mean("replica").values.ravel()
    uncapped = dataset["aoi_uncapped"].mean("replica").values.ravel()
    count = np.count_nonzero(uncapped > (1 + _MAX_AOI_BEYOND_CAP) * aoi)
    if not count:
        return
    worst = int(np.nanargmax(uncapped / np.maximum(aoi, 1e-300)))
    row = study.rows[worst]
    beyond_cap_by_user = row.system.weight * study.store[row.key]["beyond_cap"].mean(axis=1)
    user = study.sweep.points[row.point].scenario.names("aoi")[beyond_cap_by_user.argmax()]
    text = (
        f"max_age is reached often, so AoI is understated in {count} of {counted(len(aoi), 'row')}."
        f" Without the cap, that of {row.label}{{at}} is {uncapped[worst]:.5g} (aoi_uncapped) and"
        f" not {aoi[worst]:.5g}, mostly because of {user}."
        " Raise max_age if ages should be unbounded."
    )
    # The same result stands at several points if the policy ignores a swept key.
    yield from (Finding(text, other.point) for other in study.rows if other.key == row.key)


def _age_cap_of_models(study: Study) -> Iterator[Finding]:
    """The same for user models, which have no `aoi_uncapped`, by the share of slots at the cap."""
    worst_by_row = []
    for position, row in enumerate(study.rows):
        shape = row.system.shape
        if shape.has_models and not study.has_failed(row):
            histogram = study.store[row.key]["age_histogram"][:, ::-1]  # from the highest age down
            last_age = shape.ages[-1]
            shares = [
                (histogram[user - shape.deadline_users, last_age - axis.last], user, axis.last)
                for user, axis in shape.age_axes.items()
                if axis.last > axis.first
            ]
            if shares and max(shares)[0] > _MAX_SHARE_AT_CAP:
                worst_by_row.append((*max(shares), position))
    if not worst_by_row:
        return
    share, user, cap, position = max(worst_by_row)
    row = study.rows[position]
    name = study.sweep.points[row.point].scenario.user_order()[user]
    text = (
        f"ages often reach their cap in {len(worst_by_row)} of {counted(len(study.rows), 'row')}."
        f" Under {row.label}{{at}}, that of {name} is at its cap of {cap} in {share:.1%} of slots,"
        " so its AoI is understated. Raise max_age if ages should be unbounded."
    )
    yield from (Finding(text, other.point) for other in study.rows if other.key == row.key)


def _costs_follow_ages(system: System) -> bool:
    """Whether there are AoI users, and `costs_by_age` holds for all, as it does not for a chain."""
    sources = [group.source for group in system.groups if group.source.weight is not None]
    return bool(sources) and all(
        not isinstance(source, ModelSource) or isinstance(innermost(source.program.example), Aging)
        for source in sources
    )


def _rare_ages(study: Study) -> Iterator[Finding]:
    """Find the rows whose AoI depends on ages that were reached too seldom to estimate it."""
    for row in study.rows:
        if not _costs_follow_ages(row.system):
            continue
        slots = row.replicas * row.frames * row.system.mean_length
        counts = np.rint(slots * study.store[row.key]["age_histogram"])
        costs = row.system.weight[:, None] * costs_by_age(row.system)
        first_age = row.system.shape.ages.start
        costs = np.pad(costs, [(0, 0), (1 - first_age, 0)])  # an age of 0 costs nothing
        if costs.any() and (counts * costs).sum() == 0:
            share_of_cost = 1.0
            text = (
                "no age that has a cost was reached, so aoi is 0 +/- 0."
                " If such ages can occur, raise slots or replicas until they do."
            )
        elif rare := rare_ages(counts, costs, first_age):
            share_of_cost = rare.share_of_cost
            times = "once" if rare.times_reached == 1 else f"{rare.times_reached} times"
            text = (
                f"ages from {rare.first_age} up were reached only {times}, but carry"
                f" {rare.share_of_cost:.0%} of aoi. So aoi may be far off, most likely too low,"
                " and its interval too narrow. Raise slots or replicas."
            )
        else:
            continue
        yield Finding.of_row(row, f"rare ages{{at}}: under {row.label}, {text}", share_of_cost)


def _thin_tails(study: Study, dataset: xr.Dataset) -> Iterator[Finding]:
    """Check the tail shares that the config asks for. Few will read the one that is the default."""
    settings = study.sweep.settings
    columns = drawn_tails(settings.plots)
    if "age_thresholds" in settings.metrics.model_fields_set:
        users = dataset["aoi_user"].values.tolist()
        suffixes = ["", *(f".{user}" for user in users if 1 < len(users) <= _MAX_USERS_CHECKED)]
        ages = settings.metrics.age_thresholds
        columns += [f"age_above_{age}{suffix}" for age in ages for suffix in suffixes]
    if warning := few_events_warning(dataset, columns):
        yield Finding(warning)


def _policy_warnings(study: Study) -> Iterator[Finding]:
    """Repeat the warnings that policies gave as they were prepared, which the rows have stored."""
    for row in study.rows:
        if warning := str(study.store[row.key].get("caution", "")):
            # Names are no part of a row's key, so a stored warning refers to users as {0}, {1}, ...
            users = study.sweep.points[row.point].scenario.user_order()
            yield Finding(f"{row.label}{{at}}: {warning.format(*users)}", row.point)


def advise(study: Study, dataset: xr.Dataset) -> Iterator[str]:
    """Yield the warnings about a study's results, one for each cause, the most serious first."""
    infeasible_rows = []
    unmet_rows = []
    unsettled_rows = []
    statuses = dataset["status"].values.ravel()
    settled_flags = dataset["settled"].values.ravel()
    for row, status, settled in zip(study.rows, statuses, settled_flags, strict=True):
        if status == "infeasible":
            infeasible_rows.append(row)
            continue
        if status == "unmet":
            unmet_rows.append(row)
        if settled == 0 and not medium_advice.has_different_modes(study, row):
            unsettled_rows.append(row)
    infeasible_points = dict.fromkeys(row.point for row in infeasible_rows)
    findings_by_cause: list[Iterable[Finding]] = [
        # These results are missing, or mean nothing.
        (_infeasible(study, point) for point in infeasible_points),
        _failed_solves(study),
        medium_advice.different_modes(study),
        # These are not what they seem to be.
        (_unmet(study, row) for row in unmet_rows),
        (_unsettled(row) for row in unsettled_rows),
        _rare_ages(study),
        _thin_tails(study, dataset),
        medium_advice.congestion(study),
        medium_advice.default_p_with_conflicts(study),
        _age_cap(study, dataset),
        _age_cap_of_models(study),
        medium_advice.idle_conflicts(study),
        # These results are right, but what they are compared with is doubtful or missing.
        medium_advice.below_scheduled_optimum(study, dataset),
        medium_advice.poor_fits(dataset),
        _policy_warnings(study),
        _optimum_too_large(study),
        _bound_too_large(study),
    ]
    yield from filter(None, (one_warning(study, findings) for findings in findings_by_cause))
