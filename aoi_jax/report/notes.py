"""What a reader must know about the optimum and the bound, if they are of another system."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from aoi_jax.report.netcdf import FITTED, GAPS, REFERENCES


class Fit(NamedTuple):
    """A lone sender's AoI on one user's trace, and on the chain that is fitted to it."""

    user: str
    slots: float
    success_share: float
    measured: float
    fitted: float

    @property
    def error(self) -> float:
        """The relative error of the fit. On a link that never succeeds, both are infinite."""
        return 0.0 if self.fitted == self.measured else self.fitted / self.measured - 1

    def __str__(self) -> str:
        return (
            f"The trace of {self.user} has {self.slots:,.0f} slots, and {self.success_share:.1%} of"
            f" them are successes. A lone sender has an AoI of {self.fitted:.4g} on the fit and"
            f" {self.measured:.4g} on the trace ({self.error:+.1%})."
        )


def has_random_access(dataset: xr.Dataset) -> bool:
    return "collision_share" in dataset


def has_fitted_references(dataset: xr.Dataset) -> bool:
    return f"gap{FITTED}" in dataset


def with_fitted_references(dataset: xr.Dataset) -> xr.Dataset:
    """Fill the references and gaps in from those of the fit, for a table or figure that says so."""
    names = [name for name in REFERENCES + GAPS if name + FITTED in dataset]
    return dataset.assign({name: dataset[name].fillna(dataset[name + FITTED]) for name in names})


def reference_prefix(dataset: xr.Dataset) -> str:
    """Return the words that go before "optimum" and "lower bound" in a figure."""
    return "fitted " * has_fitted_references(dataset) + "scheduled " * has_random_access(dataset)


def fits(dataset: xr.Dataset) -> list[Fit]:
    """Return the distinct fits of measured channels, the worst first."""
    if "lone_aoi_measured" not in dataset:
        return []
    names = "user", "measured_slots", "measured_success", "lone_aoi_measured", "lone_aoi_fitted"
    arrays = xr.broadcast(*(dataset[name] for name in names))
    distinct: dict[tuple[Any, ...], Fit] = {}
    for fit in map(Fit, *(array.values.ravel().tolist() for array in arrays)):
        if not np.isnan(fit.slots):
            distinct.setdefault(fit[1:], fit)
    return sorted(distinct.values(), key=lambda fit: -abs(fit.error))


def notes(dataset: xr.Dataset) -> list[str]:
    """Return the sentences that go below the table of results."""
    texts = []
    if has_random_access(dataset) and "gap" in dataset:
        texts.append(
            "The optimum, the lower bound and the gaps are those of the same users with a"
            " scheduler, who has no collisions."
        )
    if all_fits := fits(dataset):
        text = (
            "Runs replay the measured traces. Policies, the optimum and the bound use a Markov"
            f" chain that is fitted to each, so a run can do better than those two. {all_fits[0]}"
        )
        if len(all_fits) > 1:
            text += f" That is the worst of {len(all_fits)} fits."
        texts.append(text)
    return texts
