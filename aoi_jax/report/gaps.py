"""Which gaps are worth showing in a figure or on the terminal.

A gap compares a row with the optimum at the throughput that the row delivered, and not at its
target. The summary holds every gap, and only what is shown is left out here.
"""

import xarray as xr

from aoi_jax.report.netcdf import objective_name

# A gap says nothing if its interval is wider than itself, and than this, only because the optimum
# is steep. That shows in an interval which is this many times as wide as the objective's own.
_WIDE_INTERVAL = 0.01
_STEEPNESS = 5


def is_meaningful(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Mark the rows whose `gap` or `gap_at_most` says how good the policy is.

    It does not if the targets are infeasible, or if the row's throughput is so near the most that
    is possible that its noise moves the optimum by more than the gap.
    """
    gap = dataset[name]
    is_shown = gap.notnull() & (dataset["status"] != "infeasible")
    if f"{name}_ci95" not in dataset:  # The results are those of an early release.
        return is_shown
    interval = dataset[f"{name}_ci95"]
    objective = dataset[objective_name(dataset)]
    # Two standard errors stand for the objective's own interval.
    mean = objective.mean("replica")
    variance = ((objective - mean) ** 2).mean("replica")
    own_interval = 2 * (variance / objective.count("replica")) ** 0.5 / abs(mean)
    is_wide = (interval > abs(gap)) & (interval > _WIDE_INTERVAL)
    return is_shown & ~(is_wide & (interval > _STEEPNESS * own_interval))
