"""Draw a sweep's figures in a second process, which loads Matplotlib while the first loads JAX."""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

Files = dict[str, bytes]
_MOST_BYTES = 50_000_000  # of a dataset; a copy of a larger one may not fit


def figure_files(dataset: Any, options: Any) -> Files:
    from aoi_jax.report import figures  # matplotlib is slow to import

    return {
        f"{name}.{suffix}": content
        for name, figure in figures.draw(dataset, options).items()
        for suffix, content in figures.render(figure).items()
    }


class FigureProcess:
    """For one dataset. Whatever goes wrong over there, the figures are then drawn here."""

    def __init__(self, apart: bool = False) -> None:
        self._process: Any = None
        if apart:
            with contextlib.suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                )

    def begin(self, dataset: Any, options: Any) -> Callable[[], Files]:
        """Gives a function that waits for the files."""
        if dataset.nbytes > _MOST_BYTES:
            self.close()
        if self._process:
            with contextlib.suppress(OSError), self._process.stdin as there:
                pickle.dump((dataset, options), there)

        def finish() -> Files:
            if self._process:
                with contextlib.suppress(EOFError, pickle.UnpicklingError):
                    return pickle.load(self._process.stdout)
            return figure_files(dataset, options)

        return finish

    def close(self) -> None:
        if self._process:
            with contextlib.suppress(OSError), self._process:
                self._process.kill()
        self._process = None


def _serve() -> None:
    """It ends by itself if the command dies, since its input then closes."""
    gc.disable()  # it draws once
    from aoi_jax.report import figures

    answer, sys.stdout = sys.stdout.buffer, sys.stderr
    figures.warm_up()
    pickle.dump(figure_files(*pickle.load(sys.stdin.buffer)), answer)
    answer.flush()


if __name__ == "__main__":
    _serve()
