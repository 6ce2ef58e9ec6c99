"""The top-level keys that are not part of the model: what to compute, and what to report."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import (
    BadKey,
    Number,
    Probability,
    WholeNumber,
    keyword,
    one_of,
    read_label,
    shortened,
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
PANELS = ("aoi", "throughput", "attempts", "energy", "mean_cost", "gap")
FIGURE_FORMATS = ("png", "pdf")  # each figure is saved in all of these

# A column that can be drawn is METRIC, for the whole system, or METRIC.USER, for one user.
_SYSTEM_METRIC = r"objective|aoi_uncapped|gap_at_most|gap|collision_share"
_USER_METRIC = r"throughput|attempts|energy|mean_cost|backlog|drop_rate"
_SYSTEM_OR_USER_METRIC = r"aoi|peak_aoi|at_max_age|age_above_[1-9]\d*|age_p(?:100|\d?\d(?:\.\d+)?)"
_COLUMN_PATTERNS = (
    re.compile(rf"(?P<metric>{_SYSTEM_METRIC})"),
    re.compile(rf"(?P<metric>{_USER_METRIC})\.(?P<user>.+)"),
    re.compile(rf"(?P<metric>{_SYSTEM_OR_USER_METRIC})(?:\.(?P<user>.+))?"),
)
_ZEROTH_PERCENTILE = re.compile(r"age_p[0.]+")
_MAX_USERS_SUGGESTED = 20


def split_metric(column: str) -> tuple[str, str | None]:
    """Split a column of the summary into its metric and its user, if it has one.

    A column that cannot be drawn raises `ValueError`.

    >>> split_metric("age_p99.9.sensor"), split_metric("gap")
    (('age_p99.9', 'sensor'), ('gap', None))
    """
    for pattern in _COLUMN_PATTERNS:
        match = pattern.fullmatch(column)
        if match and not _ZEROTH_PERCENTILE.fullmatch(match["metric"]):
            return match["metric"], match.groupdict().get("user")
    fix = "Write for example peak_aoi, age_p95, age_above_10 or aoi.USER."
    raise ValueError(f"{shortened(column)!r} is not a metric that can be drawn. {fix}")


def check_best(key: str, swept_keys: list[str]) -> None:
    """Check that `key`, over which each policy's best row is sought, is swept and tunes a policy.

    Any other key changes the problem itself, so the rows along it cannot be compared.
    """
    if key.split(".")[0] not in ("V", "discount", "policies"):
        fix = "Write V, or policies.LABEL.OPTION."
        raise BadKey("best", f"'{key}' is not a policy's choice. {fix}")
    if key not in swept_keys:
        raise BadKey("best", f"'{key}' is not swept. Add '{key}: [1, 10, 100]' under 'sweep'.")


def _wrap_single_value(written: Any) -> Any:
    """Let a single value stand for a list of one."""
    return written if isinstance(written, list | tuple) or written is None else [written]


def _defaults_if_empty(written: Any) -> Any:
    """Let a section with nothing under it, which YAML reads as None, have its defaults."""
    return written or {}


def _read_figure_name(name: Any) -> str:
    if keyword(name) not in FIGURES:
        raise ValueError(f"{name!r} is not a figure. {suggest(name, FIGURES)}")
    return keyword(name)


def _check_column(column: str) -> str:
    split_metric(column)
    return column


Item = TypeVar("Item")
OneOrMore = Annotated[tuple[Item, ...], BeforeValidator(_wrap_single_value)]
Label = Annotated[str, BeforeValidator(read_label)]
FigureName = Annotated[Any, AfterValidator(_read_figure_name)]


class MetricOptions(Section):
    """The `metrics` section: which quantiles and tail probabilities of age the summary has."""

    quantiles: OneOrMore[Annotated[Probability, Field(gt=0)]] = (0.5, 0.95, 0.99)
    age_thresholds: OneOrMore[Annotated[WholeNumber, Field(ge=1)]] = (10,)


class PlotOptions(Section):
    """The `plots` section. `docs/figures.md` explains its keys."""

    figures: Annotated[tuple[FigureName, ...] | None, BeforeValidator(_wrap_single_value)] = None
    width: Annotated[Number, Field(ge=2, le=30)] = 3.5  # in inches
    x: str | None = None  # a swept key
    y: Annotated[str, AfterValidator(_check_column)] = "objective"  # whatever is minimised
    panels: Annotated[OneOrMore[Annotated[str, one_of(*PANELS)]], Field(min_length=1)] = PANELS
    xlabel: Label | None = None
    ylabel: Label | None = None
    labels: dict[str, Label] = Field(default_factory=dict)  # new texts for entries of the legend
    one_path: bool = False  # whether to draw the first replica beside the mean

    @property
    def needs_traces(self) -> bool:
        """Whether the `trace` figure is wanted, for which a sweep logs some slots of each row."""
        return "trace" in (self.figures or ())

    def check_x_is_swept(self, swept_keys: list[str]) -> None:
        if self.x is not None and self.x not in swept_keys:
            fix = suggest(self.x, swept_keys) if swept_keys else "Remove it."
            raise BadKey(("plots", "x"), f"'{self.x}' is not swept. {fix}")

    def check_y_user(self, names_by_point: Iterable[list[str]]) -> None:
        """Check that the user whom `y` names, if any, exists at some point of the sweep."""
        _, user = split_metric(self.y)
        if user is None or self.y == "energy.(all)":
            return
        names: list[str] = []
        for names in names_by_point:
            if user in names:
                return
        fix = suggest(user, names[:_MAX_USERS_SUGGESTED])
        raise BadKey(("plots", "y"), f"there is no user '{user}'. {fix}")


class Settings(Section):
    """What a sweep computes and reports besides its simulations. `docs/config.md` explains it."""

    optimum: bool = False
    frontier: bool = False
    decisions: bool = False
    best: str | None = None  # the swept key over which each policy's best row is sought
    # A run may miss this share of a target and still count as `ok`.
    unmet_tolerance: Annotated[Probability, Field(lt=1)] = 0.005
    metrics: Annotated[MetricOptions, BeforeValidator(_defaults_if_empty)] = MetricOptions()
    plots: Annotated[PlotOptions, BeforeValidator(_defaults_if_empty)] = PlotOptions()

    def check_against_sweep(self, swept_keys: list[str]) -> None:
        """Check that the sweep computes everything that `plots` and `best` refer to."""
        self.plots.check_x_is_swept(swept_keys)
        if self.best is not None:
            check_best(self.best, swept_keys)
        if self.plots.y.startswith("gap") and not self.optimum:
            raise BadKey(("plots", "y"), "needs the optimum. Add 'optimum: true'.")
