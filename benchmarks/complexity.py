"""The paper's complexity section, measured: what each policy costs as the system grows."""

from typing import Any

import matplotlib as mpl
import pandas as pd

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.policies import pfdpp
from aoi_jax.policies.base.planner import training_of
from aoi_jax.report.figures import page, scales, style
from aoi_jax.simulation import backend_choice
from aoi_jax.simulation.run import simulate
from aoi_jax.solvers.grid import Grid
from aoi_jax.sweep.loading import read_sweep
from benchmarks.measure import OUTPUT_FOLDER, timed
from benchmarks.systems import config, system

REPLICAS = 32
# A run is lengthened until it takes this long, so that its time can be trusted.
_MIN_SECONDS = 0.4
# pfDPP is left out on systems with more states times slots than this.
_MAX_PFDPP_CELLS = 3e6


def _measure(policy_entry: Any, **sizes: Any) -> dict[str, float]:
    """Time a policy: nanoseconds a slot and replica, and seconds to compile and to prepare."""
    model = system(**sizes)
    policy = read_sweep(config(policies=[policy_entry])).policies[0].policy
    if training := training_of(policy, model, 0):
        policy, _ = training.finish(training.run(lambda share: None))
    scheduler = policy.scheduler(model)
    backend_choice.code_cache.clear()
    pfdpp.tables.clear()
    prepare_seconds = timed(lambda: policy.scheduler(model))

    def time_run(frames: int) -> float:
        return timed(
            lambda: simulate(
                [scheduler],
                [model],
                frames=frames,
                seeds=[0],
                replicas=range(REPLICAS),
                backend="xla" if policy.footprint(model.shape, False).needs_xla else "llvm",
                spare_bytes=10**8,
            )
        )

    first_run = time_run(1)  # this one compiles
    one_frame = time_run(1)
    frames = 8
    while (further_frames := time_run(frames) - one_frame) < _MIN_SECONDS:
        frames *= 4
    per_slot = further_frames / ((frames - 1) * model.shape.frame_length * REPLICAS)
    return {
        "states": Grid.full(model.shape).states,
        "ns": 1e9 * per_slot,
        "compile_s": first_run - one_frame,
        "prepare_s": prepare_seconds,
    }


def _report(name: str, rows: list[dict[str, Any]], width: float, log_x: bool) -> None:
    """Print the rows, and save them as a table and as a figure with a panel for each `axis`."""
    table = pd.DataFrame(rows)
    OUTPUT_FOLDER.mkdir(parents=True, exist_ok=True)
    table.to_csv(OUTPUT_FOLDER / f"{name}.csv", index=False)
    text = table.drop(columns="states").to_string(index=False, float_format="{:.3g}".format)
    print(text, end="\n\n")
    options = PlotOptions(width=width)
    with mpl.rc_context(page.STYLE):
        figure, panels = page.panels(options, [1.8], table["axis"].nunique(), sharey=True)
        by_axis = table.groupby("axis", sort=False)
        for panel, (x_label, panel_rows) in zip(panels[0], by_axis, strict=True):
            curves = panel_rows.groupby("policy", sort=False)
            for number, (policy, curve) in enumerate(curves):
                line_style = style.in_order(number, len(curves))
                panel.plot(curve["value"], curve["ns"], label=policy, **line_style)
            panel.set(xlabel=x_label, yscale="log", xscale="log" if log_x else "linear")
            scales.plain_log_ticks(panel.yaxis)
            if log_x:
                scales.plain_log_ticks(panel.xaxis)
        panels[0, 0].set_ylabel("Time a slot and replica (ns)")
        note = f"One batch of {REPLICAS} replicas, compiled and prepared"
        page.finish(figure, options, [note]).savefig(OUTPUT_FOLDER / f"{name}.png", dpi=180)


def sizes() -> None:
    """Change one size of the paper's system at a time."""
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
    rows = []
    for axis, (key, values) in axes.items():
        for value in values:
            for label, policy in methods.items():
                times = _measure(policy, **{key: value})
                rows.append({"axis": axis, "value": value, "policy": label, **times})
    _report("sizes", rows, width=7, log_x=False)


def users() -> None:
    """Add users, half of them of each kind."""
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
        system_sizes = {
            "frame_length": 8,
            "max_age": 10,
            "packets": 2,
            "sensors": count - videos,
            "videos": videos,
            "load": min(0.8, 2 / videos),
        }
        fits_pfdpp = Grid.full(system(**system_sizes).shape).cells <= _MAX_PFDPP_CELLS
        for label, policy in methods.items():
            if label != "pfDPP" or fits_pfdpp:
                times = _measure(policy, **system_sizes)
                rows.append({"axis": "Users", "value": count, "policy": label, **times})
    _report("users", rows, width=3.5, log_x=True)
