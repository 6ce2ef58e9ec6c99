"""A long-run optimum against mdpax and mdpsolver, on a problem that all three can express.

That is three AoI users on Bernoulli channels, with no constraint. Each side runs in a process of
its own, since mdpax sets JAX's global options.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.measure import Result, process, race, require, seconds

CHANCES, CAP, SPAN = np.array([0.9, 0.6, 0.3]), 50, 3e-9
SIZES = (CAP,) * len(CHANCES)


def _ours() -> Callable[[], float]:
    import aoi_jax
    from aoi_jax.solvers.optimum import constrained

    users = {"kind": "aoi", "count": len(CHANCES), "channel": {"p": CHANCES.tolist()}}

    def solve() -> float:
        constrained.solutions.clear()
        return float(aoi_jax.optimum({"max_age": CAP, "users": {"user": users}})["aoi"])

    return solve


def _mdpax() -> Callable[[], float]:
    import jax
    import jax.numpy as jnp
    from mdpax.core.problem import Problem
    from mdpax.solvers.relative_value_iteration import RelativeValueIteration

    jax.config.update("jax_enable_x64", True)

    class Ages(Problem):
        name = "ages"

        def _construct_state_space(self) -> Any:
            return jnp.indices(SIZES).reshape(len(SIZES), -1).T

        def _construct_action_space(self) -> Any:
            return jnp.arange(len(SIZES))

        def _construct_random_event_space(self) -> Any:
            return jnp.arange(2)

        def state_to_index(self, state: Any) -> Any:
            return jnp.ravel_multi_index(tuple(state), SIZES, mode="clip")

        def random_event_probability(self, state: Any, action: Any, event: Any) -> Any:
            chance = jnp.asarray(CHANCES)[action[0]]
            return jnp.where(event[0], chance, 1 - chance)

        def transition(self, state: Any, action: Any, event: Any) -> Any:
            served = (jnp.arange(len(SIZES)) == action[0]) & (event[0] > 0)
            return jnp.where(served, 0, jnp.minimum(state + 1, CAP - 1)), -(state + 1.0).sum()

    solver = RelativeValueIteration(Ages(), epsilon=SPAN, verbose=0, max_batch_size=2**14)

    def solve() -> float:
        solver._initialize_solver_state_elements()
        return -float(solver.solve(max_iterations=10_000).info.gain) / len(SIZES)

    return solve


def _mdpsolver() -> Callable[[], float]:
    import mdpsolver

    ages = np.indices(SIZES).reshape(len(SIZES), -1)
    older, reward = np.minimum(ages + 1, CAP - 1), -(ages + 1.0).sum(axis=0)
    served = [older * (np.arange(len(SIZES)) != user)[:, None] for user in range(len(SIZES))]
    columns = np.array(
        [[np.ravel_multi_index(own, SIZES) for own in (one, older)] for one in served]
    )
    chances = np.stack([CHANCES, 1 - CHANCES], axis=1)
    given = {
        "rewards": np.repeat(reward[:, None], len(SIZES), axis=1).tolist(),
        "tranMatProbs": [chances.tolist()] * len(reward),
        "tranMatColumns": columns.transpose(2, 0, 1).tolist(),
    }
    models = [mdpsolver.model() for _ in range(5)]  # a solved one would start from its solution
    for model in models:
        model.mdp(**given)

    def solve() -> float:
        (model := models.pop()).solve(criterion="average", tolerance=SPAN)
        values = np.array(model.getValueVector())
        after = (chances[..., None] * values[columns]).sum(axis=1).max(axis=0)
        return -float((reward + after - values).mean()) / len(SIZES)

    return solve


def long_run() -> Iterator[Result]:
    sides = "ours", "mdpax", "mdpsolver"
    ours, *peers = (
        json.loads(process(["-m", __name__, own]).output.splitlines()[-1]) for own in sides
    )
    for name, peer in zip(sides[1:], peers, strict=True):
        require(abs(peer["aoi"] - ours["aoi"]) < 1e-6, f"the optimum, with {name}")
        note = (
            f"the first solve, with imports: {seconds(ours['first'])} and {seconds(peer['first'])}"
        )
        work, times = (
            f"Long-run optimum, {CAP ** len(SIZES):,} states",
            (ours["best"], peer["best"]),
        )
        yield Result(
            work, seconds(times[0]), f"{name} {seconds(times[1])}", times[1] / times[0], "", note
        )


if __name__ == "__main__":
    began = time.perf_counter()
    aoi = (solver := globals()[f"_{sys.argv[1]}"]())()
    print(
        json.dumps(
            {"aoi": aoi, "first": time.perf_counter() - began, "best": race(solver, rounds=3)[0]}
        )
    )
