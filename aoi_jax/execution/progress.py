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
        began = time.monotonic()
        if self._progress and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import Progress

            columns: tuple[Any, ...] = *Progress.get_default_columns(), "left"
            with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
                task = bar.add_task(title, total=1)
                yield lambda share: bar.update(task, completed=share)
        else:
            logged = began - _LOG_SECONDS + 2

            def log(share: float) -> None:
                nonlocal logged
                if 0.005 < share < 1 and (now := time.monotonic()) > logged + _LOG_SECONDS:
                    logged, seconds = now, round((now - began) * (1 - share) / share)
                    self.tell(f"{title}: {share:.0%}, {datetime.timedelta(seconds=seconds)} left")

            yield log
        self.tell(f"{title}: done in {time.monotonic() - began:.1f} s")
