"""How a sweep reports while it runs."""

import datetime
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from aoi_jax.errors import SweepWarning

_LOG_SECONDS = 10
_TELLING_SHARE, _WATCHED_SECONDS = 0.15, (2, 30)  # the longer wait is for less than that share


class Forecast:
    """The time left, from the pace since work first moved. Starting up says nothing about that."""

    def __init__(self) -> None:
        self._start: tuple[float, float] | None = None

    def left(self, share: float) -> str:
        """Empty until enough has been seen."""
        if share <= 0:
            return ""
        self._start = self._start or (time.monotonic(), share)
        seconds, gained = time.monotonic() - self._start[0], share - self._start[1]
        if gained <= 0 or seconds < _WATCHED_SECONDS[gained < _TELLING_SHARE]:
            return ""
        return f"{datetime.timedelta(seconds=round(seconds * (1 - share) / gained))} left"


class Reporter:
    """Progress goes to stderr if it is wanted: a bar on a terminal, else a line now and then."""

    def __init__(self, progress: bool) -> None:
        self._progress = progress

    def warn(self, message: str) -> None:
        warnings.warn(message, SweepWarning, stacklevel=2)

    def tell(self, message: str) -> None:
        if self._progress:
            with suppress(OSError):  # nobody may be reading any more
                print(message, file=sys.stderr)

    @contextmanager
    def stage(self, title: str) -> Iterator[Callable[[float], None]]:
        """Yields a function to call with the share that is done."""
        began, forecast = time.monotonic(), Forecast()
        if self._progress and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import Progress

            columns: tuple[Any, ...] = *Progress.get_default_columns()[:3], "{task.fields[left]}"
            with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
                task = bar.add_task(title, total=1, left="")
                yield lambda share: bar.update(task, completed=share, left=forecast.left(share))
        else:
            logged = began - _LOG_SECONDS + 2

            def log(share: float) -> None:
                nonlocal logged
                left = forecast.left(share)
                if 0.005 < share < 1 and (now := time.monotonic()) > logged + _LOG_SECONDS:
                    logged = now
                    self.tell(f"{title}: {share:.0%}{', ' * bool(left)}{left}")

            yield log
        self.tell(f"{title}: done in {time.monotonic() - began:.1f} s")
