"""Show a sweep's progress and warnings while it runs."""

import datetime
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from aoi_jax.errors import SweepWarning

# Without a terminal, progress is logged as lines of text.
_SECONDS_TO_FIRST_LINE = 2
_SECONDS_BETWEEN_LINES = 10
_MIN_LOGGED_SHARE = 0.005  # a smaller share would be printed as 0%

# The pace is trusted after a short time if much work was done in it, and otherwise after longer.
_LARGE_SHARE = 0.15
_MIN_SECONDS_FOR_LARGE_SHARE = 2
_MIN_SECONDS_FOR_SMALL_SHARE = 30

# It takes the share of the work that is done, from 0 to 1, and the names of any long tasks.
ShowProgress = Callable[[float, str], None]


class Forecast:
    """Estimates the time left from the pace since the first progress.

    The time before that goes on starting up and compiling, so it says nothing about the pace.
    """

    def __init__(self) -> None:
        self._first_progress: tuple[float, float] | None = None  # its time and its share

    def time_left(self, share_done: float) -> str:
        """Return a text such as "0:00:20 left", or "" if it is too early to tell."""
        if share_done <= 0:
            return ""
        if self._first_progress is None:
            self._first_progress = time.monotonic(), share_done
        first_time, first_share = self._first_progress
        seconds = time.monotonic() - first_time
        share_gained = share_done - first_share
        is_small = share_gained < _LARGE_SHARE
        min_seconds = _MIN_SECONDS_FOR_SMALL_SHARE if is_small else _MIN_SECONDS_FOR_LARGE_SHARE
        if share_gained <= 0 or seconds < min_seconds:
            return ""
        seconds_left = round(seconds * (1 - share_done) / share_gained)
        return f"{datetime.timedelta(seconds=seconds_left)} left"


class Reporter:
    """Issues warnings and, if `progress` is true, writes progress to stderr.

    A terminal gets a progress bar, and a file or pipe gets a line now and then.
    """

    def __init__(self, progress: bool) -> None:
        self._shows_progress = progress

    def warn(self, message: str) -> None:
        warnings.warn(message, SweepWarning, stacklevel=2)

    def tell(self, message: str) -> None:
        """Print a line about the run's progress, if progress is wanted."""
        if self._shows_progress:
            with suppress(OSError):  # the reader of a pipe may have closed it
                print(message, file=sys.stderr)

    def tell_or_warn(self, message: str) -> None:
        """Print a line that the user must not miss, or without progress, issue it as a warning."""
        (self.tell if self._shows_progress else self.warn)(message)

    @contextmanager
    def stage(self, title: str) -> Iterator[ShowProgress]:
        """Report one stage of a run. Yields a function to call with the share that is done."""
        start_time = time.monotonic()
        if self._shows_progress and sys.stderr.isatty():
            with _progress_bar(title) as show:
                yield show
        else:
            yield self._progress_log(title, start_time)
        self.tell(f"{title}: done in {time.monotonic() - start_time:.1f} s")

    def _progress_log(self, title: str, start_time: float) -> ShowProgress:
        forecast = Forecast()
        next_line_time = start_time + _SECONDS_TO_FIRST_LINE
        logged_tasks = {""}

        def show(share_done: float, tasks: str) -> None:
            nonlocal next_line_time
            if tasks not in logged_tasks:
                logged_tasks.add(tasks)
                self.tell(f"{title}: {tasks}")
            time_left = forecast.time_left(share_done)
            now = time.monotonic()
            if _MIN_LOGGED_SHARE < share_done < 1 and now > next_line_time:
                next_line_time = now + _SECONDS_BETWEEN_LINES
                line = f"{title}: {share_done:.0%}"
                self.tell(f"{line}, {time_left}" if time_left else line)

        return show


@contextmanager
def _progress_bar(title: str) -> Iterator[ShowProgress]:
    from rich.console import Console
    from rich.progress import Progress

    forecast = Forecast()
    # rich's title, bar and percentage are kept. Its own time left would count the start-up.
    columns: tuple[Any, ...] = *Progress.get_default_columns()[:3], "{task.fields[left]}"
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=1, left="")
        yield lambda share, tasks: bar.update(
            task, completed=share, left=tasks or forecast.time_left(share)
        )
