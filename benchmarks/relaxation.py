"""How long the lower bound takes to compute, and how near each policy comes to it."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import aoi_jax
from aoi_jax.model.building import build_system
from aoi_jax.model.system import System
from aoi_jax.policies import lagrangian
from aoi_jax.solvers.bound import relaxation
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound
from aoi_jax.sweep.loading import read_sweep
from benchmarks.measure import Result, best_times, format_seconds, require, timed
from benchmarks.random_systems import SYSTEM_COUNT, random_system

RIVALS = "whittle_exact", "max_weight", "psdpp", "greedy"
# Each rival is tried at the values of V that make its virtual queues rest near these lengths.
RESTING_BACKLOGS = np.array([0.3, 1.5, 7, 30])


def _system_of(config: dict[str, Any]) -> System:
    return build_system(read_sweep(config).points[0].scenario)


def _unequal_users(sensors: int, streams: int) -> dict[str, Any]:
    """Return a config in which no two users are alike, so that each needs an arm of its own."""
    channel = {"p11": {"from": 0.6, "to": 0.95}, "p01": {"from": 0.5, "to": 0.1}}
    users = {"sensor": {"kind": "aoi", "count": sensors, "weight": {"from": 1, "to": 4}}}
    users["stream"] = {"kind": "deadline", "count": streams, "packets": 1, "target": 0.04}
    users = {name: user | {"channel": channel} for name, user in users.items()}
    run = {"policies": "psdpp", "V": 1e-3, "slots": 100_000, "warmup": 0, "replicas": 32}
    return {"frame_length": 100 if streams else 1, "max_age": 2000, "users": users, **run}


def _bound_and_tables(system: System) -> float:
    """Build the tables of `lagrangian` and return the bound, both with empty caches."""
    relaxation.relaxations.clear()
    lagrangian._tables.clear()
    lagrangian.Lagrangian().scheduler(system)
    return aoi_lower_bound(system)[0]


def _against_a_simulation(name: str, sensors: int, streams: int) -> Iterator[Result]:
    config = _unequal_users(sensors, streams)
    solve = functools.partial(_bound_and_tables, _system_of(config))
    simulate = functools.partial(aoi_jax.run, config)
    results = []
    first_solve = timed(solve)
    first_simulation = timed(lambda: results.append(simulate()))
    require(solve() < results[0]["aoi"].mean(), "a bound below psDPP's AoI")
    solve_time, simulation_time = best_times(solve, simulate, rounds=1)
    yield Result(
        f"The bound and tables of 1,000 unequal {name}",
        format_seconds(solve_time),
        f"psDPP {format_seconds(simulation_time)}",
        solve_time / simulation_time,
        "<= 1",
        f"with compiling, {format_seconds(first_solve)} against {format_seconds(first_simulation)}",
    )
    larger = _system_of(_unequal_users(4 * sensors, 4 * streams) | {"transmissions": 4})
    (larger_time,) = best_times(functools.partial(_bound_and_tables, larger), rounds=1)
    work = "The same, for 4 times the users"
    yield Result(
        work,
        format_seconds(larger_time),
        format_seconds(solve_time),
        larger_time / solve_time,
        "<= 4",
    )


def certificate() -> Iterator[Result]:
    """Time the bound against a simulation of the same system, and with four times the users."""
    yield from _against_a_simulation("AoI users", 1000, 0)
    yield from _against_a_simulation("users, half of each kind", 500, 500)


def _best_gap(config: dict[str, Any], policy: str, values_of_v: list[float]) -> str:
    """Return the least `gap_at_most` in percent, among the rows that are `ok` and not unsettled."""
    sweep = {"sweep": {"V": values_of_v}} if values_of_v else {}
    try:
        rows = aoi_jax.summary(aoi_jax.run(config | sweep, policies=[policy]))
    except aoi_jax.InputError:
        return "refused"
    counted = rows[(rows["status"] == "ok") & rows["settled"].ne(False)]
    if not len(counted):
        return "unsettled" if (rows["status"] == "ok").any() else "unmet"
    best = counted.loc[counted["gap_at_most"].idxmin()]
    cell = f"{100 * best['gap_at_most']:.1f}"
    if policy == "lagrangian":
        cell += f" +/- {100 * best['gap_at_most_ci95']:.1f}"
    return cell


def random_systems() -> None:
    """Print a table of each policy's gap to the bound, on the random systems."""
    print(f"\n| System | Users | M | Features | Bound | `lagrangian` | `{'` | `'.join(RIVALS)}` |")
    print("|---" * (6 + len(RIVALS)) + "|")
    for number in range(SYSTEM_COUNT):
        config = random_system(number)
        system = _system_of(config)
        shape = system.shape
        slots = max(100_000, 1000 * config["frame_length"])
        config |= {"slots": slots, "warmup": slots // 4, "replicas": 8, "optimum": True}
        bound, _ = aoi_lower_bound(system)
        dual, relaxed = relaxation.at_one_price(system)
        slot_price = relaxed.progress.best.prices[0] or dual.rough_slot_price()
        cells = [_best_gap(config, "lagrangian", [])]
        for policy in RIVALS:
            values_of_v = []
            if shape.constraints and policy != "greedy":
                # A virtual queue rests near V times the index of the AoI users who are picked.
                typical_index = 1.5 * bound if policy == "psdpp" else slot_price
                values_of_v = (RESTING_BACKLOGS / typical_index).tolist()
            cells.append(_best_gap(config, policy, values_of_v))
        features = [key for key in shape.features if key not in ("buffer", "transmissions")]
        if "p11" in config["users"]["sensor0"]["channel"]:
            features.append("memory")
        facts = number, f"{shape.aoi_users} + {shape.deadline_users}", shape.transmissions
        print("", *facts, ", ".join(features), f"{bound:.5g}", *cells, "", sep=" | ", flush=True)


def _with_thresholds(users: int, seed: int) -> dict[str, Any]:
    """Return a config with good channels and a threshold cost for each user.

    An age passes its threshold only by bad luck, or when two users need the same slot.
    """
    random = np.random.default_rng([users, seed])
    members = {
        f"sensor{number}": {
            "kind": "aoi",
            "cost": {"above": int(random.integers(users, 2 * users))},
            "channel": {"p11": random.uniform(0.85, 0.97), "p01": random.uniform(0.7, 0.9)},
        }
        for number in range(users)
    }
    run = {"V": 5, "slots": 1e5, "warmup": 0, "replicas": 16}
    return {"max_age": 2 * users, "users": members, **run}


def threshold_costs() -> None:
    """Print each policy's AoI over `lagrangian`'s: the median of ten systems, and their range."""
    print(
        "\n| Users | `lookahead` | `whittle_exact` | `psdpp` | The bound |\n|---|---|---|---|---|"
    )
    for users in (3, 10, 30):
        lookahead_fits = users == 3
        policies = ["lagrangian", "lookahead", "whittle_exact", "psdpp"]
        if not lookahead_fits:
            policies.remove("lookahead")
        ratios = []
        for seed in range(10):
            config = _with_thresholds(users, seed) | {"policies": policies, "optimum": True}
            results = aoi_jax.run(config)
            of_lagrangian, *of_rivals = results["aoi"].mean("replica").values
            ratios.append(np.append(of_rivals, results["aoi_lower_bound"]) / of_lagrangian)
        ranges = np.quantile(ratios, [0.5, 0, 1], axis=0).T
        cells = ["{:.2f} ({:.2f} to {:.2f})".format(*numbers) for numbers in ranges]
        if not lookahead_fits:
            cells.insert(0, "Too large")
        print("|", " | ".join([str(users), *cells]), "|")
