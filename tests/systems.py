"""The systems that tests share, and ways to run them."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import aoi_jax
from aoi_jax import policies
from aoi_jax.model.building import build_system
from aoi_jax.solvers.grid import Grid
from aoi_jax.sweep.loading import read_sweep


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def channel(*p):
    return {"p": p[0]} if len(p) == 1 else {"p11": p[0], "p01": p[1]}


def aoi(*p, **more):
    return {"kind": "aoi", "channel": channel(*p), **more}


def deadline(packets, target, *p, **more):
    return {
        "kind": "deadline",
        "packets": packets,
        "target": target,
        "channel": channel(*p),
        **more,
    }


def config(frame_length, max_age, *users, **more):
    named = dict(zip("abcdefgh", users, strict=False))
    return {"frame_length": frame_length, "max_age": max_age, "users": named, "V": 10, **more}


def paper(p11=0.9, target=12, **more):
    users = {"sensor": aoi(p11, 0.6), "video": deadline(15, target, p11, 0.6)}
    return {"frame_length": 20, "max_age": 20, "users": users, "V": 5, **more}


def small(**more):
    """Quick to compile and to run; most tests of the sweep use this one shape."""
    base = config(4, 5, aoi(0.9, 0.6), deadline(3, 1.5, 0.8, 0.5))
    return base | {"policies": ["psdpp"], "slots": 400, "replicas": 4} | more


THREE = config(10, 12, aoi(0.9, 0.6), aoi(0.5, weight=2), deadline(5, 3.5, 0.9, 0.6))
FOUR = config(
    8, 10, aoi(0.8), aoi(0.85, 0.3, weight=2), deadline(2, 1.5, 0.7), deadline(3, 2, 0.9, 0.5)
)
RANDOM_TRAFFIC = config(
    {2: 0.3, 4: 0.7}, 4, aoi(0.8, 0.4), deadline({0: 0.2, 1: 0.3, 3: 0.5}, 1.0, 0.9, 0.3)
)
TINY = [
    config(3, 3, aoi(0.9, 0.6), deadline(2, 1.0, 0.8, 0.3)),
    config(
        3, 3, aoi(0.7, weight=1.5), deadline(2, 0.8, 0.6), aoi(0.3, 0.9), deadline(1, 0.4, 0.9, 0.2)
    ),
    config(3, 1, deadline(1, 0.5, 0.5), deadline(3, 1.0, 0.7, 0.4)),
    RANDOM_TRAFFIC,
]


def system_of(given):
    return build_system(read_sweep(given).points[0].scenario)


def table_of(given, **options):
    return aoi_jax.summary(aoi_jax.run(given, **options))


def assert_agrees(samples, expected, their_error=0.0):
    """Within four standard errors, ours over replicas and the reference's combined."""
    samples = np.ravel(samples)
    error = np.hypot(samples.std(ddof=1) / np.sqrt(len(samples)), their_error)
    assert abs(samples.mean() - expected) <= 4 * error + 1e-12, (samples.mean(), expected, error)


def read_csv(path):
    """With Python's own `float`, since pandas' default parser may drop the last bit."""
    table = pd.read_csv(path)
    exact = {name: lambda cell: float(cell or "nan") for name in table.select_dtypes(float)}
    return pd.read_csv(path, converters=exact)


def write(path, given):
    path.write_text(json.dumps(given))
    return path


def command_line(*arguments):
    return [sys.executable, "-m", "aoi_jax.sweep", *map(str, arguments)]


def run_command(*arguments, **options):
    return subprocess.run(
        command_line(*arguments), capture_output=True, text=True, timeout=200, **options
    )


THREE_STATE = {
    "transition": [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]],
    "success": [0.1, 0.6, 0.95],
}
ALL_AT_ONCE = config(
    3,
    6,
    aoi(0, channel=THREE_STATE, budget=1.2, cost={"power": 2}),
    aoi(0.7, arrival=0.5, buffer="none", target=0.8),
    deadline(2, 1.5, 0.8),
    transmissions=2,
    knowledge="current",
)
COSTS = "log", {"power": 1.5}, {"exponential": 1.7}, {"above": 2}, {"table": [0, 0.5, 3]}


def random_features(seed, users=None):
    """A tiny system in which each feature of the model is on or off at random."""
    random = np.random.default_rng(seed)

    def chances(count):
        return random.uniform(0.25, 0.95, count).round(2).tolist()

    def some(share, **keys):
        return keys if random.random() < share else {}

    def link(small):
        rows = (random.multinomial(7, [1 / 3] * 3, 3) + 1) / 10
        markov = {"transition": rows.tolist(), "success": chances(3)}
        lossy = channel(*chances(2)) | {"success": sorted(chances(2))}
        return [channel(*chances(1)), channel(*chances(2)), lossy, markov][
            random.integers(4 - 2 * small)
        ]

    count, length = users or int(random.integers(2, 4)), int(random.integers(1, 4))
    members = []
    for number in range(count):
        if number and random.random() < 0.4:
            packets = [1, {0: 0.3, length: 0.7}][random.integers(2)]
            user = deadline(packets, round(0.45 * chances(1)[0], 2), 0)
        else:
            user = aoi(0, weight=float(random.choice([0.5, 1, 3, 0][: 3 + bool(number)])))
            user |= some(0.45, arrival=chances(1)[0], buffer=str(random.choice(["latest", "none"])))
            user |= some(0.45, cost=COSTS[random.integers(5)])
            user |= some(0.3, target=round(0.2 * length * chances(1)[0], 2))
        user |= some(0.35, budget=round(0.6 * length * chances(1)[0], 2))
        members.append(user | {"channel": link(small=number > 1)})
    frames = {1: 0.4, length: 0.6} if length > 1 and random.random() < 0.3 else length
    more = some(0.45, transmissions=2) | some(0.4, knowledge="current")
    caps = [config(frames, cap, *members, **more) for cap in (5, 4, 3, 2)]
    return next((own for own in caps if Grid.full(system_of(own).shape).cells < 1500), caps[-1])


def crowd(transmissions):
    """Above eight users, the picks are found in another way."""
    systems = [random_features(seed, users=3) for seed in (1, 4, 7, 8)]
    users = [user for own in systems for user in own["users"].values()]
    named = {f"u{number}": user for number, user in enumerate(users)}
    return config(3, 9, users=named, transmissions=transmissions)


def run_and_warnings(given, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = aoi_jax.run(given, **options)
    return results, [str(own.message) for own in caught if own.category is aoi_jax.SweepWarning]


EVERY_POLICY = [
    {"name": name} | ({"steps": 300, "width": 8} if name == "learned" else {})
    for name in policies.built_in_names()
]
