"""The config's `metrics` and `plots` sections."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from aoi_jax.model.fields import BadKey, Probability, Section, WholeNumber, keyword, suggest

FIGURES = ("aoi", "convergence", "age_distribution", "schedule", "frontier", "decisions")
FORMATS = ("png", "pdf")


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) or given is None else [given]


def _figure(name: Any) -> str:
    if keyword(name) not in FIGURES:
        raise ValueError(f"{name!r} is not a figure. {suggest(name, FIGURES)}")
    return keyword(name)


class MetricOptions(Section):
    quantiles: Annotated[
        tuple[Annotated[Probability, Field(gt=0)], ...], BeforeValidator(_as_list)
    ] = (0.5, 0.95, 0.99)
    age_thresholds: Annotated[
        tuple[Annotated[WholeNumber, Field(ge=1)], ...], BeforeValidator(_as_list)
    ] = (10,)


class PlotOptions(Section):
    figures: Annotated[
        tuple[Annotated[Any, AfterValidator(_figure)], ...] | None, BeforeValidator(_as_list)
    ] = None
    x: str | None = None
    one_path: bool = False

    def check_axis(self, swept: list[str]) -> None:
        if self.x is not None and self.x not in swept:
            advice = suggest(self.x, swept) if swept else "Remove it."
            raise BadKey(("plots", "x"), f"'{self.x}' is not swept. {advice}")
