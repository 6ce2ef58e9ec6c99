"""What the bound costs, and how near each policy comes to it."""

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
from benchmarks.measure import Result, race, require, seconds, timed
from benchmarks.random_systems import SYSTEMS, random_system

RIVALS = "whittle_exact", "whittle", "max_weight", "psdpp", "greedy"
RESTING_BACKLOGS = np.array([0.3, 1.5, 7, 30])


def _built(given: dict[str, Any]) -> System:
    return build_system(read_sweep(given).points[0].scenario)


def _unequal(sensors: int, streams: int) -> dict[str, Any]:
    channel = {"p11": {"from": 0.6, "to": 0.95}, "p01": {"from": 0.5, "to": 0.1}}
    users = {"sensor": {"kind": "aoi", "count": sensors, "weight": {"from": 1, "to": 4}}}
    users["stream"] = {"kind": "deadline", "count": streams, "packets": 1, "target": 0.04}
    users = {name: user | {"channel": channel} for name, user in users.items()}
    run = {"policies": "psdpp", "V": 1e-3, "slots": 100_000, "replicas": 32}
    return {"frame_length": 100 if streams else 1, "max_age": 2000, "users": users, **run}


def _bound_and_tables(system: System) -> float:
    relaxation.solved.clear()
    lagrangian.tables.clear()
    lagrangian.Lagrangian().scheduler(system)
    return aoi_lower_bound(system)[0]


def certificate() -> Iterator[Result]:
    for name, sensors, streams in (("AoI users", 1000, 0), ("users, half of each kind", 500, 500)):
        given = _unequal(sensors, streams)
        ours, results = functools.partial(_bound_and_tables, _built(given)), []
        cold = timed(ours), timed(lambda: results.append(aoi_jax.run(given)))  # noqa: B023
        require(ours() < results[0]["aoi"].mean(), "a bound below psDPP's AoI")
        solve, simulate = race(ours, functools.partial(aoi_jax.run, given), rounds=1)
        note = f"with compiling, {seconds(cold[0])} against {seconds(cold[1])}"
        work = f"The bound and tables of 1,000 unequal {name}"
        yield Result(
            work, seconds(solve), f"psDPP {seconds(simulate)}", solve / simulate, "<= 1", note
        )
        larger = _built(_unequal(4 * sensors, 4 * streams) | {"transmissions": 4})
        (took,) = race(functools.partial(_bound_and_tables, larger), rounds=1)
        yield Result(
            "The same, for 4 times the users", seconds(took), seconds(solve), took / solve, "<= 4"
        )


def _gap(given: dict[str, Any], policy: str, values_of_v: list[float]) -> str:
    """The least `gap_at_most` in percent, among rows that are `ok` and not unsettled."""
    try:
        swept = {"sweep": {"V": values_of_v}} if values_of_v else {}
        rows = aoi_jax.summary(aoi_jax.run(given | swept, policies=[policy]))
    except aoi_jax.InputError:
        return "refused"
    counted = rows[(rows["status"] == "ok") & rows["settled"].ne(False)]
    if not len(counted):
        return "unsettled" if (rows["status"] == "ok").any() else "unmet"
    best = counted.loc[counted["gap_at_most"].idxmin()]
    return f"{100 * best['gap_at_most']:.1f}" + f" +/- {100 * best['gap_at_most_ci95']:.1f}" * (
        policy == "lagrangian"
    )


def random_systems() -> None:
    print(f"\n| System | Users | M | Features | Bound | `lagrangian` | `{'` | `'.join(RIVALS)}` |")
    print("|---" * (6 + len(RIVALS)) + "|")
    for number in range(SYSTEMS):
        system = _built(given := random_system(number))
        slots = max(100_000, 1000 * given["frame_length"])
        given |= {"slots": slots, "warmup": slots // 4, "replicas": 8, "optimum": True}
        floor, (market, _, (best, *_)) = aoi_lower_bound(system)[0], relaxation.at_one_price(system)
        cells = [_gap(given, "lagrangian", [])]
        for policy in RIVALS:
            # V puts the policy's usual index at so many packets of backlog.
            index = 1.5 * floor if policy == "psdpp" else best.prices[0] or market.first_price()
            weighs = system.shape.constraints and policy != "greedy"
            cells.append(_gap(given, policy, (RESTING_BACKLOGS / index).tolist() * bool(weighs)))
        shape = system.shape
        keys = [key for key in shape.features if key not in ("buffer", "transmissions")]
        keys += ["memory"] * ("p11" in given["users"]["sensor0"]["channel"])
        facts = number, f"{shape.aoi_users} + {shape.deadline_users}", shape.transmissions
        print("", *facts, ", ".join(keys), f"{floor:.5g}", *cells, "", sep=" | ", flush=True)


def _with_thresholds(users: int, seed: int) -> dict[str, Any]:
    """Good channels, and thresholds that only bad luck or a collision makes a user pass."""
    random = np.random.default_rng([users, seed])
    members = {
        f"sensor{n}": {
            "kind": "aoi",
            "cost": {"above": int(random.integers(users, 2 * users))},
            "channel": {"p11": random.uniform(0.85, 0.97), "p01": random.uniform(0.7, 0.9)},
        }
        for n in range(users)
    }
    return {"max_age": 2 * users, "users": members, "V": 5, "slots": 1e5, "replicas": 16}


def threshold_costs() -> None:
    """Each policy's AoI over `lagrangian`'s: the median of ten systems, and their range."""
    print(
        "\n| Users | `lookahead` | `whittle_exact` | `psdpp` | The bound |\n|---|---|---|---|---|"
    )
    for users in (3, 10, 30):
        policies = ["lagrangian", *["lookahead"] * (users == 3), "whittle_exact", "psdpp"]
        ratios = []
        for seed in range(10):
            given = _with_thresholds(users, seed) | {"policies": policies, "optimum": True}
            results = aoi_jax.run(given)
            ours, *others = results["aoi"].mean("replica").values
            ratios.append(np.append(others, results["aoi_lower_bound"]) / ours)
        ranges = np.quantile(ratios, [0.5, 0, 1], axis=0).T
        cells = ["{:.2f} ({:.2f} to {:.2f})".format(*numbers) for numbers in ranges]
        print("|", " | ".join([str(users), *["Too large"] * (users > 3), *cells]), "|")
