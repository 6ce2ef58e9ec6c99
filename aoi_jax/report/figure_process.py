"""Draw a sweep's figures in a second process, to save time.

That process imports Matplotlib while the first imports JAX and simulates. It then reads the pickled
dataset from its standard input, and writes the pickled files to its standard output.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

Files = dict[str, bytes]  # contents by file name
# A larger dataset is drawn in this process, because a second copy of it may not fit in memory.
_MAX_DATASET_BYTES = 50_000_000


def figure_files(dataset: Any, options: Any) -> Files:
    """Draw the figures in this process, and return a file for each figure and format."""
    from aoi_jax.report import figures  # matplotlib is slow to import

    return {
        f"{name}.{suffix}": content
        for name, figure in figures.draw(dataset, options).items()
        for suffix, content in figures.render(figure).items()
    }


class FigureProcess:
    """Draws the figures of one dataset.

    If the second process fails in any way, the figures are drawn in this one instead.

    Args:
        apart: Whether to start a second process at all.
    """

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
        """Send the dataset to be drawn, and return a function that waits for the files."""
        if dataset.nbytes > _MAX_DATASET_BYTES:
            self.close()
        if self._process:
            with contextlib.suppress(OSError), self._process.stdin as pipe:
                pickle.dump((dataset, options), pipe)

        def finish() -> Files:
            if self._process:
                with contextlib.suppress(EOFError, pickle.UnpicklingError):
                    return pickle.load(self._process.stdout)
            return figure_files(dataset, options)

        return finish

    def close(self) -> None:
        """End the second process, if there is one."""
        if self._process:
            with contextlib.suppress(OSError), self._process:
                self._process.kill()
        self._process = None


def _serve() -> None:
    """The second process's work. If the first process dies, the input closes and this ends too."""
    gc.disable()  # the process is too short-lived to gain from collecting garbage
    from aoi_jax.report import figures

    answer = sys.stdout.buffer
    sys.stdout = sys.stderr  # so that a stray print cannot corrupt the answer
    figures.warm_up()
    pickle.dump(figure_files(*pickle.load(sys.stdin.buffer)), answer)
    answer.flush()


if __name__ == "__main__":
    _serve()
