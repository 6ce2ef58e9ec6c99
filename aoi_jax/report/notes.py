"""What a reader must know about the optimum and the bound, if they are of another system."""

from typing import NamedTuple

import numpy as np
import xarray as xr


class Fit(NamedTuple):
    """A lone sender's AoI on one user's trace, and on the chain that is fitted to it."""

    user: str
    measured: float
    fitted: float

    @property
    def error(self) -> float:
        """The relative error of the fit. On a link that never succeeds, both are infinite."""
        return 0.0 if self.fitted == self.measured else self.fitted / self.measured - 1

    def __str__(self) -> str:
        return (
            f"A lone sender on the link of {self.user} has an AoI of {self.fitted:.4g} on the fit"
            f" and {self.measured:.4g} on the trace ({self.error:+.1%})."
        )


def has_random_access(dataset: xr.Dataset) -> bool:
    return "collision_share" in dataset


def fits(dataset: xr.Dataset) -> list[Fit]:
    """Return the distinct fits of measured channels, the worst first."""
    if "lone_aoi_measured" not in dataset:
        return []
    arrays = xr.broadcast(dataset["user"], dataset["lone_aoi_measured"], dataset["lone_aoi_fitted"])
    distinct: dict[tuple[float, float], Fit] = {}
    for user, measured, fitted in zip(
        *(array.values.ravel().tolist() for array in arrays), strict=True
    ):
        if not np.isnan(measured):
            distinct.setdefault((measured, fitted), Fit(user, measured, fitted))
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
            f" chain that is fitted to each. {all_fits[0]}"
        )
        if len(all_fits) > 1:
            text += f" That is the worst of {len(all_fits)} fits."
        texts.append(text)
    return texts
