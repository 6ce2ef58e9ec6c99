"""Warn of a share of slots above some age that rests on only a few events."""

from collections.abc import Iterable

import xarray as xr

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.config.units import counted, first_few

# With fewer events than this, the replicas' shares are far from normally distributed.
_MIN_EVENTS = 30
_MAX_COLUMNS_NAMED = 6
_PREFIX = "age_above_"


def drawn_tails(options: PlotOptions) -> list[str]:
    """Return the columns of tail shares that the figures show."""
    return [column for column in (options.x, options.y) if column and column.startswith(_PREFIX)]


def _events(dataset: xr.Dataset, column: str) -> xr.DataArray | None:
    """Count how often an age rose past the threshold, in all replicas. That is one slot each."""
    threshold, _, user = column.removeprefix(_PREFIX).partition(".")
    age = int(threshold) + 1
    if age not in dataset["age"] or (user and user not in dataset["aoi_user"].values.tolist()):
        return None
    histogram = dataset["age_histogram"].sel(aoi_user=[user] if user else slice(None))
    # An age stays at the cap for many slots, so there the age below counts the events instead.
    share = histogram.sel(age=age).where(age < dataset["age_cap"], histogram.sel(age=age - 1))
    slots = dataset["time"].max("checkpoint") * dataset["aoi"].count("replica")
    return (share.sum("aoi_user", min_count=1) * slots).round().where(age <= dataset["age_cap"])


def few_events_warning(dataset: xr.Dataset, columns: Iterable[str]) -> str | None:
    """Return one warning about all those tail shares that have too few events in some row."""
    fewest_events = {}
    for column in columns:
        events = _events(dataset, column)
        if events is not None and (events < _MIN_EVENTS).any():
            fewest_events[column] = int(events.min())
    if not fewest_events:
        return None
    names = [f"{column} ({counted(count, 'event')})" for column, count in fewest_events.items()]
    return (
        f"few events: in at least one row, an age passed the threshold under {_MIN_EVENTS} times"
        f" for {first_few(names, _MAX_COLUMNS_NAMED)}. Such a share may be far off, and its"
        " interval too narrow. Raise slots or replicas, or lower the threshold."
    )
