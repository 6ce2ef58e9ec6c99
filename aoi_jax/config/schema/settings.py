"""The keys that are not part of the model: what to compute, and what to report."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from aoi_jax.config.schema.values import (
    BadKey,
    Number,
    Probability,
    Section,
    WholeNumber,
    keyword,
    one_of,
    read_label,
    suggest,
)

FIGURES = (
    "aoi",
    "convergence",
    "age_distribution",
    "schedule",
    "frontier",
    "decisions",
    "heatmap",
    "best",
    "trace",
)
PANELS = "aoi", "throughput", "attempts", "gap"
_METRIC = re.compile(
    r"(aoi_uncapped|gap_at_most|gap)|(throughput|attempts|backlog|drop_rate)\.(.+)"
    r"|(aoi|peak_aoi|at_max_age|age_above_[1-9]\d*|age_p(?:100|\d?\d(?:\.\d+)?))(?:\.(.+))?"
)
FORMATS = ("png", "pdf")


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) or given is None else [given]


def _figure(name: Any) -> str:
    if keyword(name) not in FIGURES:
        raise ValueError(f"{name!r} is not a figure. {suggest(name, FIGURES)}")
    return keyword(name)


def split_metric(name: str) -> tuple[str, str | None]:
    """A column of the summary, as its own name and its user's."""
    if not (found := _METRIC.fullmatch(name)) or re.fullmatch(r"age_p[0.]+", found[4] or ""):
        mend = "Write for example peak_aoi, age_p95, age_above_10 or aoi.USER."
        raise ValueError(f"{name[:40]!r} is not a metric that can be drawn. {mend}")
    return found[1] or found[2] or found[4], found[3] or found[5]


def _metric(name: str) -> str:
    split_metric(name)
    return name


Label = Annotated[str, BeforeValidator(read_label)]
T = TypeVar("T")
Listed = Annotated[tuple[T, ...], BeforeValidator(_as_list)]
FigureName = Annotated[Any, AfterValidator(_figure)]


class MetricOptions(Section):
    quantiles: Listed[Annotated[Probability, Field(gt=0)]] = (0.5, 0.95, 0.99)
    age_thresholds: Listed[Annotated[WholeNumber, Field(ge=1)]] = (10,)


class PlotOptions(Section):
    figures: Annotated[tuple[FigureName, ...] | None, BeforeValidator(_as_list)] = None
    width: Annotated[Number, Field(ge=2, le=30)] = 3.5
    x: str | None = None
    y: Annotated[str, AfterValidator(_metric)] = "aoi"
    panels: Annotated[Listed[Annotated[str, one_of(*PANELS)]], Field(min_length=1)] = PANELS
    xlabel: Label | None = None
    ylabel: Label | None = None
    labels: dict[str, Label] = Field(default_factory=dict)
    one_path: bool = False

    @property
    def traces(self) -> bool:
        """Whether the sweep must keep some slots of each row."""
        return "trace" in (self.figures or ())

    def check_axis(self, swept: list[str]) -> None:
        if self.x is not None and self.x not in swept:
            advice = suggest(self.x, swept) if swept else "Remove it."
            raise BadKey(("plots", "x"), f"'{self.x}' is not swept. {advice}")

    def check_user(self, by_point: Iterable[list[str]]) -> None:
        user, names = split_metric(self.y)[1], list[str]()
        if user and not any(user in (names := own) for own in by_point):
            raise BadKey(("plots", "y"), f"there is no user '{user}'. {suggest(user, names[:20])}")


def check_best(key: str, swept: list[str]) -> None:
    """Other keys change the problem, so their rows cannot be compared."""
    if key.split(".")[0] not in ("V", "discount", "policies"):
        raise BadKey(
            "best", f"'{key}' is not a policy's choice. Write V, or policies.LABEL.OPTION."
        )
    if key not in swept:
        raise BadKey("best", f"'{key}' is not swept. Add '{key}: [1, 10, 100]' under 'sweep'.")


class Settings(Section):
    optimum: bool = False
    frontier: bool = False
    decisions: bool = False
    best: str | None = None
    unmet_tolerance: Annotated[Probability, Field(lt=1)] = 0.005
    metrics: Annotated[MetricOptions, BeforeValidator(lambda given: given or {})] = MetricOptions()
    plots: Annotated[PlotOptions, BeforeValidator(lambda given: given or {})] = PlotOptions()

    def check_axes(self, swept: list[str]) -> None:
        self.plots.check_axis(swept)
        if self.best is not None:
            check_best(self.best, swept)
        if self.plots.y.startswith("gap") and not self.optimum:
            raise BadKey(("plots", "y"), "needs the optimum. Add 'optimum: true'.")
