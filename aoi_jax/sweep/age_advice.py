"""The warnings about starved users, the cap on ages and rare ages, for `advice.py`."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from aoi_jax.config.units import counted, first_few
from aoi_jax.report.tails import drawn_tails, few_events_warning
from aoi_jax.sweep.findings import Finding
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

_MAX_AOI_BEYOND_CAP = 0.01  # the share by which `aoi_uncapped` may exceed `aoi` without a warning
_MAX_USERS_CHECKED = 50  # With more, only the pooled tail shares are checked for few events.
_MAX_SHARE_AT_CAP = 0.01  # of a user model's slots, without a warning
_MIN_SLOTS_PER_USER_TO_STARVE = 100


def _starved_users(study: Study, row: Row) -> np.ndarray:
    """Return the positions of the AoI users with a weight, and at most one delivery a replica."""
    shape = row.system.shape
    is_long = row.frames * row.system.mean_length >= _MIN_SLOTS_PER_USER_TO_STARVE * shape.users
    deliveries = row.frames * study.store[row.key]["deliveries"][shape.deadline_users :]
    is_starved = (deliveries.mean(axis=1) <= 1) & (row.system.weight > 0)
    return np.flatnonzero(is_starved & is_long & shape.minimises_aoi)


def starved(study: Study) -> Iterator[Finding]:
    for row in study.rows:
        if (positions := _starved_users(study, row)).size:
            all_names = study.sweep.points[row.point].scenario.names("aoi")
            names = first_few([f"'{all_names[position]}'" for position in positions], 3)
            text = (
                f"starved{{at}}: {row.label} gives almost no deliveries to {names}, whose cost is"
                " therefore that of a user who is never served. If you did not intend that, try"
                " another policy, or check the weights and channels."
            )
            yield Finding.of_row(row, text, severity=len(positions))


def _hidden_by_user(study: Study, row: Row) -> np.ndarray:
    """Return what the cap hides of `aoi`, by user. A higher cap would not help a starved user."""
    hidden = row.system.weight * study.store[row.key]["beyond_cap"].mean(axis=1)
    hidden[_starved_users(study, row)] = 0
    return hidden / len(hidden)


def age_cap(study: Study, dataset: xr.Dataset) -> Iterator[Finding]:
    """Count the rows whose AoI is understated because of `max_age`, and describe the worst."""
    aoi = dataset["aoi"].mean("replica").values.ravel()
    uncapped = dataset["aoi_uncapped"].mean("replica").values.ravel()
    hidden = np.array([_hidden_by_user(study, row).sum() for row in study.rows])
    count = np.count_nonzero(hidden > _MAX_AOI_BEYOND_CAP * abs(aoi))
    if not count:
        return
    worst = int(np.nanargmax(hidden / np.maximum(abs(aoi), 1e-300)))
    row = study.rows[worst]
    user = study.sweep.points[row.point].scenario.names("aoi")[_hidden_by_user(study, row).argmax()]
    text = (
        f"max_age is reached often, so AoI is understated in {count} of {counted(len(aoi), 'row')}."
        f" Without the cap, that of {row.label}{{at}} is {uncapped[worst]:.5g} (aoi_uncapped) and"
        f" not {aoi[worst]:.5g}, mostly because of {user}."
        " Raise max_age if ages should be unbounded."
    )
    # The same result stands at several points if the policy ignores a swept key.
    yield from (Finding(text, other.point) for other in study.rows if other.key == row.key)


def slots_at_cap(study: Study) -> Iterator[Finding]:
    """The same by the share of slots at the cap, for users whose `aoi_uncapped` does not tell.

    Those have a researcher's own model, or a queue that drops updates at the cap.
    """
    worst_by_row = []
    for position, row in enumerate(study.rows):
        shape = row.system.shape
        is_unknown = np.isnan(study.store[row.key]["beyond_cap"]).any()
        ages = {
            user: axis
            for user, axis in shape.age_axes.items()
            if is_unknown or shape.members[user].structure.drops_at_cap
        }
        if ages and not study.has_failed(row):
            starved_users = shape.deadline_users + _starved_users(study, row)
            histogram = study.store[row.key]["age_histogram"][:, ::-1]  # from the highest age down
            last_age = shape.ages[-1]
            shares = [
                (histogram[user - shape.deadline_users, last_age - axis.last], user, axis.last)
                for user, axis in ages.items()
                if axis.last > axis.first and user not in starved_users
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


def rarely_reached_ages(study: Study) -> Iterator[Finding]:
    """Find the rows whose AoI depends on ages that were reached too seldom to estimate it."""
    for row in study.rows:
        if (rare := study.rests_on_rare_ages(row)) is None:
            continue
        if not study.time_average(row).any():
            text = (
                "no age that has a cost was reached, so aoi and its interval say little."
                " If such ages can occur, raise slots or replicas until they do."
            )
        else:
            times = "once" if rare.times_reached == 1 else f"{rare.times_reached} times"
            # A lone user's control variate knows what those ages cost, but only up to the cap.
            is_exact = row.system.shape.users == 1 and "control" in study.store[row.key]
            column = "aoi_uncapped" if is_exact else "aoi"
            text = (
                f"ages from {rare.first_age} up were reached only {times}, but carry"
                f" {rare.share_of_cost:.0%} of aoi. So {column} may be far off, most likely too"
                " low, and its interval too narrow. Raise slots or replicas."
            )
        yield Finding.of_row(row, f"rare ages{{at}}: under {row.label}, {text}", rare.share_of_cost)


def thin_tails(study: Study, dataset: xr.Dataset) -> Iterator[Finding]:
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
