"""The whole command against itself: more cores, more work, and a first try."""

import functools
import tempfile
from collections.abc import Iterator

import aoi_jax
from aoi_jax.config.units import format_bytes
from benchmarks.measure import CORES, Result, process, race, require, seconds, sweep

PLAIN = "optimum=false", "replicas=128"


def cores() -> Iterator[Result]:
    given = aoi_jax.load_config("fig2", {"optimum": False, "replicas": 128})
    runs = [functools.partial(aoi_jax.run, given, devices=count) for count in (1, 2)]
    require(runs[0]().equals(runs[1]()), "the results")
    one, two = race(*runs)
    yield Result(
        "Two cores, pfDPP, 9 V x 128 replicas, once compiled",
        seconds(two),
        f"one core {seconds(one)}",
        one / two,
        ">= 1.7",
    )
    alone, both = (sweep("fig2", *PLAIN, cores=CORES[:count]).seconds for count in (1, 2))
    yield Result(
        "The same, whole process, cold", seconds(both), f"one core {seconds(alone)}", alone / both
    )


def tenfold() -> Iterator[Result]:
    usual = sweep("fig2", *PLAIN)
    for name, setting in (
        ("slots", "slots=5e6"),
        ("replicas", "replicas=1280"),
        ("points", "sweep.V={start: 0, stop: 200, num: 90}"),
    ):
        large = sweep("fig2", *PLAIN, setting)
        note = f"memory {format_bytes(large.peak_bytes)} against {format_bytes(usual.peak_bytes)}"
        yield Result(
            f"Ten times the {name}, whole process, cold",
            seconds(large.seconds),
            f"usual {seconds(usual.seconds)}",
            large.seconds / usual.seconds,
            "<= 11",
            note,
        )


def first_try() -> Iterator[Result]:
    settings = "optimum=false", "replicas=1", "V=5"
    with tempfile.TemporaryDirectory() as cache:
        sweep("fig2", *settings, cache=cache)
        pairs = [
            (sweep("fig2", *settings, cache=cache).seconds, process(["-c", "import jax"]).seconds)
            for _ in range(3)
        ]
        ours, importing = map(min, zip(*pairs, strict=True))
        yield Result(
            "One pfDPP point and replica, second run",
            seconds(ours),
            f"`import jax` {seconds(importing)}",
            ours / importing,
            "<= 5",
        )


def many_points() -> Iterator[Result]:
    axes = (
        "sweep.V={start: 1, stop: 100, num: 25}",
        "sweep.users.video.target={start: 5, stop: 12, num: 20}",
        "sweep.users.*.channel.p11={start: 0.8, stop: 0.99, num: 20}",
    )
    done = sweep("fig2", "optimum=false", "slots=5e4", "plots={}", *axes, flags=())
    require(done.output.count("\n") == 10_001, "the number of rows")
    yield Result(
        "10,000 pfDPP points x 32 replicas x 50,000 slots, peak memory",
        format_bytes(done.peak_bytes),
        "2 GB",
        done.peak_bytes / 2e9,
        "<= 1",
        f"{seconds(done.seconds)}, with figures",
    )
