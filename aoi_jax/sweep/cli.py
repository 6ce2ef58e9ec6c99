"""The command. Heavy imports wait until the arguments are read, so `--help` answers at once."""

import argparse
import contextlib
import functools
import gc
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from aoi_jax.config.bundled import bundled_configs, find_config
from aoi_jax.errors import InputError, RunError
from aoi_jax.report.figure_process import FigureProcess, figure_files
from aoi_jax.storage.source_version import __version__
from aoi_jax.sweep.execution.progress import Reporter

_MEMORY_FOR_TWO_PROCESSES = 2e9


class _StderrReporter(Reporter):
    def warn(self, message: str) -> None:
        print(f"warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="aoi-jax",
        description="Simulate scheduling for Age of Information under throughput constraints.",
        epilog="Run a stopped command again to resume it. Exit status: 0 if the sweep ran, 2 for"
        " bad input, 1 if it could not finish, 130 after Ctrl-C.",
        allow_abbrev=False,
    )
    add, instead = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("config", metavar="CONFIG", help=f"a YAML file, or one of: {', '.join(bundled_configs())}")
    add("--out", metavar="DIR", help="where results go (default: results/<config's name>)")
    example = "like users.video.target=10 or V=[1,5]"
    add("--set", metavar="KEY=VALUE", action="append", default=[], help=f"set a key, {example}")
    add("--policies", metavar="FILE", action="append", default=[], help="with your own classes")
    add("--no-plots", action="store_true", help="write no figures")
    add("--devices", metavar="N", type=int, help="CPU cores or GPUs to use (default: all)")
    add("--platform", choices=["cpu", "gpu"], type=str.lower, help="default: the faster, by job")
    slower = "xla: run rollouts on the slower reference back end, and not on the compiled kernel"
    add("--backend", choices=["auto", "xla"], default="auto", type=str.lower, help=slower)
    add("--memory", metavar="SIZE", help="for running batches, like 2GB (default: half of all)")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    instead("--dry-run", action="store_true", help="only print points, states, batches and memory")
    instead("--redraw", action="store_true", help="only draw; CONFIG may be results.nc or a folder")
    instead("--copy", metavar="FILE", help="copy CONFIG to a new file, to start from")
    add("--version", action="version", version=f"aoi_jax {__version__}")
    return parser


def _overrides(assignments: Sequence[str]) -> dict[str, Any]:
    from aoi_jax.config import yaml_text

    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip() or not text.strip():
            raise InputError(f"--set {assignment}: is not KEY=VALUE. Write for example --set V=10.")
        overrides[key.strip()] = yaml_text.parse(text, f"--set {key}")[0]
    return overrides


def _copy(config: str, destination: str) -> None:
    from aoi_jax.config import yaml_text

    text = yaml_text.read_text(find_config(config))
    try:
        with open(destination, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        fault = f"cannot be created ({error.strerror})"
        raise InputError(f"--copy {destination}: {fault}. Give a new file's name.") from None
    print(f"Wrote {destination}. Edit it, then run: aoi-jax {destination}")


def _redraw(arguments: argparse.Namespace, default_folder: Path) -> None:
    from aoi_jax.config.loading import plot_options
    from aoi_jax.report import netcdf
    from aoi_jax.report.fonts import undrawable_labels
    from aoi_jax.storage.folder import open_folder
    from aoi_jax.sweep.loading import read_sweep
    from aoi_jax.sweep.policy_entries import user_classes

    given, overrides = Path(arguments.config), _overrides(arguments.set)
    is_results = given.suffix == ".nc" or given.is_dir()
    path = given if is_results else default_folder
    path = path if given.suffix == ".nc" else path / "results.nc"
    dataset = netcdf.load_results(path)
    config = netcdf.stored_config(dataset)
    if not is_results:
        config = read_sweep(given, None, user_classes(arguments.policies)).resolved()
    options = plot_options(config["plots"], overrides, netcdf.swept_keys(dataset), str(given))
    warn = _StderrReporter(progress=True).warn
    for message in undrawable_labels(dataset, options):
        warn(message)
    with open_folder(arguments.out or path.parent, warn) as folder:
        folder.publish(figure_files(dataset, options))
    print(f"Figures are in {folder.path}")


@functools.cache
def _configure_jax(platform: str | None) -> None:
    """Only the command sets global options, and it leaves alone those that the user has set."""
    import jax

    from aoi_jax.sweep.execution.compile_cache import use_compile_cache

    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    use_compile_cache()


def _sweep(arguments: argparse.Namespace, out: Path, figure_process: FigureProcess) -> None:
    from aoi_jax.sweep.loading import read_sweep
    from aoi_jax.sweep.policy_entries import user_classes

    if arguments.policies:  # their code may use JAX as it is imported
        _configure_jax(arguments.platform)
    sweep = read_sweep(
        arguments.config, _overrides(arguments.set), user_classes(arguments.policies)
    )
    _configure_jax(arguments.platform)
    from aoi_jax.report.terminal import summary_text
    from aoi_jax.sweep.execution.workers import Machine
    from aoi_jax.sweep.runner import describe_plan, run_sweep

    machine = Machine(*(getattr(arguments, name) for name in Machine._fields))
    reporter = _StderrReporter(progress=True)
    if arguments.dry_run:
        print(describe_plan(sweep, machine, reporter, out))
        return
    results = run_sweep(
        sweep, machine, reporter, out, None if arguments.no_plots else figure_process
    )
    print(summary_text(results), end="")
    reporter.tell(f"Results are in {out}")


def _run(arguments: argparse.Namespace, own_process: bool) -> None:
    out = Path(arguments.out or Path("results", Path(arguments.config).stem)).expanduser()
    if arguments.copy:
        return _copy(arguments.config, arguments.copy)
    if arguments.redraw:
        return _redraw(arguments, out)
    from aoi_jax.sweep.execution import host

    draws = not (arguments.no_plots or arguments.dry_run)
    has_room = host.cores() > 1 and host.host_memory() > _MEMORY_FOR_TWO_PROCESSES
    with contextlib.closing(
        FigureProcess(apart=own_process and draws and has_room)
    ) as figure_process:
        _sweep(arguments, out, figure_process)


def command(argv: Sequence[str] | None = None, own_process: bool = False) -> int:
    """Run the command and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        _run(arguments, own_process)
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("\nStopped. Finished work is kept: run the same command to resume.", file=sys.stderr)
        return 130
    return 0


class _Outlet(io.FileIO):
    """Results go to files, so a run carries on if nobody reads what it prints any more."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError:
            return len(data)


def _forgiving(stream: Any) -> Any:
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8")
    stream.reconfigure(errors="backslashreplace")  # a legacy code page lacks most names' letters
    if stream.isatty():
        return stream
    outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(outlet, stream.encoding, stream.errors, line_buffering=True)


def main() -> NoReturn:
    sys.stdout, sys.stderr = _forgiving(sys.stdout), _forgiving(sys.stderr)
    gc.set_threshold(50_000)  # imports and tracing make many small objects, and few cycles
    # A thread that returns from compiled code waits this long for its turn.
    sys.setswitchinterval(5e-4)
    # On each cache hit, jaxlib 0.10 logs a false alarm about CPU features. Real failures raise.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":  # a parent that imported JAX has set 1
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    status = command(own_process=True)
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)  # every file is closed; do not wait for a worker that is still compiling
