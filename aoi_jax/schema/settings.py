"""The keys that are not part of the model: what to compute, and what to report."""

from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from aoi_jax.schema.values import BadKey, Probability, Section, WholeNumber, keyword, suggest

FIGURES = ("aoi", "convergence", "age_distribution", "schedule", "frontier", "decisions")
FORMATS = ("png", "pdf")


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) or given is None else [given]


def _figure(name: Any) -> str:
    if keyword(name) not in FIGURES:
        raise ValueError(f"{name!r} is not a figure. {suggest(name, FIGURES)}")
    return keyword(name)


T = TypeVar("T")
Listed = Annotated[tuple[T, ...], BeforeValidator(_as_list)]
FigureName = Annotated[Any, AfterValidator(_figure)]


class MetricOptions(Section):
    quantiles: Listed[Annotated[Probability, Field(gt=0)]] = (0.5, 0.95, 0.99)
    age_thresholds: Listed[Annotated[WholeNumber, Field(ge=1)]] = (10,)


class PlotOptions(Section):
    figures: Annotated[tuple[FigureName, ...] | None, BeforeValidator(_as_list)] = None
    x: str | None = None
    one_path: bool = False

    def check_axis(self, swept: list[str]) -> None:
        if self.x is not None and self.x not in swept:
            advice = suggest(self.x, swept) if swept else "Remove it."
            raise BadKey(("plots", "x"), f"'{self.x}' is not swept. {advice}")


class Settings(Section):
    optimum: bool = False
    frontier: bool = False
    decisions: bool = False
    unmet_tolerance: Annotated[Probability, Field(lt=1)] = 0.005
    metrics: Annotated[MetricOptions, BeforeValidator(lambda given: given or {})] = MetricOptions()
    plots: Annotated[PlotOptions, BeforeValidator(lambda given: given or {})] = PlotOptions()
