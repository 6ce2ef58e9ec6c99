"""The paper's complexity section, measured: what each policy costs as the system grows."""

from typing import Any

import matplotlib as mpl
import pandas as pd

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.policies import pfdpp
from aoi_jax.report.figures import page, style
from aoi_jax.simulation import backend_choice
from aoi_jax.simulation.run import simulate
from aoi_jax.solvers.grid import Grid
from aoi_jax.sweep.loading import read_sweep
from benchmarks.measure import OUT, timed
from benchmarks.systems import config, system

REPLICAS = 32
_SECONDS_TO_SAMPLE = 0.4
_MOST_CELLS = 3e6


def _cost(policy: Any, **sizes: Any) -> dict[str, float]:
    """Nanoseconds a slot and replica in one batch, with compiling and preparing apart."""
    built, chosen = (
        system(**sizes),
        read_sweep(config(policies=[policy])).policies[0].policy,
    )
    if training := chosen.training(built, 0):
        chosen, _ = training.finish(training.run(lambda share: None))
    prepared = chosen.scheduler(built)
    backend_choice.compiled.clear()
    pfdpp.tables.clear()
    preparing = timed(lambda: chosen.scheduler(built))

    def run(frames: int) -> float:
        return timed(
            lambda: simulate(
                [prepared],
                [built],
                frames=frames,
                seeds=[0],
                replicas=range(REPLICAS),
                backend="xla" if chosen.footprint(built.shape, False).needs_xla else "llvm",
                spare_bytes=10**8,
            )
        )

    compiling, overhead, frames = run(1), run(1), 8
    while (took := run(frames) - overhead) < _SECONDS_TO_SAMPLE:
        frames *= 4
    per_slot = took / ((frames - 1) * built.shape.frame_length * REPLICAS)
    return {
        "states": Grid.full(built.shape).states,
        "ns": 1e9 * per_slot,
        "compile_s": compiling - overhead,
        "prepare_s": preparing,
    }


def _save(name: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows)
    OUT.mkdir(parents=True, exist_ok=True)
    table.to_csv(OUT / f"{name}.csv", index=False)
    print(
        table.drop(columns="states").to_string(index=False, float_format="{:.3g}".format),
        end="\n\n",
    )
    options = PlotOptions(width=7 if name == "sizes" else 3.5)
    with mpl.rc_context(page.STYLE):
        figure, grid = page.panels(options, [1.8], table["axis"].nunique(), sharey=True)
        for axes, (axis, part) in zip(grid[0], table.groupby("axis", sort=False), strict=True):
            for number, (policy, curve) in enumerate(curves := part.groupby("policy", sort=False)):
                look = style.in_order(number, len(curves))
                axes.plot(curve["value"], curve["ns"], label=policy, **look)
            axes.set(xlabel=axis, yscale="log", xscale="log" if name == "users" else "linear")
            for own in (axes.yaxis, *[axes.xaxis] * (name == "users")):
                style.plain_log_ticks(own)
        grid[0, 0].set_ylabel("Time a slot and replica (ns)")
        note = f"One batch of {REPLICAS} replicas, compiled and prepared"
        page.finish(figure, options, [note]).savefig(OUT / f"{name}.png", dpi=180)


def sizes() -> None:
    methods = {
        "psDPP": "psdpp",
        "pfDPP, table": {"name": "pfdpp", "method": "table"},
        "pfDPP, solving every frame": {"name": "pfdpp", "method": "every_frame"},
    }
    axes = {
        "max_age": ("max_age", (10, 20, 40)),
        "Packets K": ("packets", (5, 10, 15)),
        "Frame length T": ("frame_length", (16, 20, 30)),
    }
    _save(
        "sizes",
        [
            {"axis": axis, "value": value, "policy": label, **_cost(policy, **{key: value})}
            for axis, (key, values) in axes.items()
            for value in values
            for label, policy in methods.items()
        ],
    )


def users() -> None:
    # How long `learned` trains does not change what it costs to run.
    methods = {
        "psDPP": "psdpp",
        "learned": {"name": "learned", "steps": 1},
        "lagrangian": "lagrangian",
        "pfDPP": {"name": "pfdpp", "method": "table"},
    }
    rows = []
    for count in (2, 3, 4, 5, 6, 16, 64, 256, 1000):
        videos = count // 2
        given = {
            "frame_length": 8,
            "max_age": 10,
            "packets": 2,
            "sensors": count - videos,
            "videos": videos,
            "load": min(0.8, 2 / videos),
        }
        for label, policy in methods.items():
            if label != "pfDPP" or Grid.full(system(**given).shape).states * 8 <= _MOST_CELLS:
                rows.append(
                    {"axis": "Users", "value": count, "policy": label, **_cost(policy, **given)}
                )
    _save("users", rows)
