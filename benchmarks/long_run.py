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

from benchmarks.measure import Result, best_times, format_seconds, require, run_python

SUCCESS = np.array([0.9, 0.6, 0.3])  # the probability that each user's transmission succeeds
MAX_AGE = 50
SPAN_TOLERANCE = 3e-9  # the peers stop at about the precision at which aoi_jax does
# The peers hold each age less 1, and maximise a reward, which is minus the sum of the ages.
SIZES = (MAX_AGE,) * len(SUCCESS)


def _ours() -> Callable[[], float]:
    import aoi_jax
    from aoi_jax.solvers.optimum import constrained

    users = {"kind": "aoi", "count": len(SUCCESS), "channel": {"p": SUCCESS.tolist()}}

    def solve() -> float:
        constrained.solutions.clear()
        return float(aoi_jax.optimum({"max_age": MAX_AGE, "users": {"user": users}})["aoi"])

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
            success = jnp.asarray(SUCCESS)[action[0]]
            return jnp.where(event[0], success, 1 - success)

        def transition(self, state: Any, action: Any, event: Any) -> Any:
            served = (jnp.arange(len(SIZES)) == action[0]) & (event[0] > 0)
            return jnp.where(served, 0, jnp.minimum(state + 1, MAX_AGE - 1)), -(state + 1.0).sum()

    solver = RelativeValueIteration(Ages(), epsilon=SPAN_TOLERANCE, verbose=0, max_batch_size=2**14)

    def solve() -> float:
        solver._initialize_solver_state_elements()
        return -float(solver.solve(max_iterations=10_000).info.gain) / len(SIZES)

    return solve


def _mdpsolver() -> Callable[[], float]:
    import mdpsolver

    ages = np.indices(SIZES).reshape(len(SIZES), -1)
    reward = -(ages + 1.0).sum(axis=0)
    older = np.minimum(ages + 1, MAX_AGE - 1)
    after_failure = np.ravel_multi_index(older, SIZES)
    by_action = []
    for user in range(len(SIZES)):
        after_success = older.copy()
        after_success[user] = 0
        by_action.append([np.ravel_multi_index(after_success, SIZES), after_failure])
    next_states = np.array(by_action)  # by action, outcome and state
    probabilities = np.stack([SUCCESS, 1 - SUCCESS], axis=1)  # by action and outcome
    mdp = {
        "rewards": np.repeat(reward[:, None], len(SIZES), axis=1).tolist(),
        "tranMatProbs": [probabilities.tolist()] * len(reward),
        "tranMatColumns": next_states.transpose(2, 0, 1).tolist(),
    }
    # Each solve gets a new model, since a solved one would start from its solution.
    models = [mdpsolver.model() for _ in range(5)]
    for model in models:
        model.mdp(**mdp)

    def solve() -> float:
        model = models.pop()
        model.solve(criterion="average", tolerance=SPAN_TOLERANCE)
        values = np.array(model.getValueVector())
        # The average reward is what one more Bellman backup adds to the relative values.
        best_next_value = (probabilities[..., None] * values[next_states]).sum(axis=1).max(axis=0)
        return -float((reward + best_next_value - values).mean()) / len(SIZES)

    return solve


# Each of these sets a solver up, and returns a function that finds the optimal AoI with it.
_SOLVERS = {"ours": _ours, "mdpax": _mdpax, "mdpsolver": _mdpsolver}


def _measure_here(name: str) -> None:
    """Print one solver's optimum, the time to its first solution, and its best time after that."""
    began = time.perf_counter()
    solve = _SOLVERS[name]()
    aoi = solve()
    first = time.perf_counter() - began
    (best,) = best_times(solve, rounds=3)
    print(json.dumps({"aoi": aoi, "first": first, "best": best}))


def _measure_in_new_process(name: str) -> dict[str, float]:
    return json.loads(run_python(["-m", __name__, name]).output.splitlines()[-1])


def long_run() -> Iterator[Result]:
    ours = _measure_in_new_process("ours")
    for name in ("mdpax", "mdpsolver"):
        peer = _measure_in_new_process(name)
        require(abs(peer["aoi"] - ours["aoi"]) < 1e-6, f"the optimum, with {name}")
        first_times = f"{format_seconds(ours['first'])} and {format_seconds(peer['first'])}"
        yield Result(
            f"Long-run optimum, {MAX_AGE ** len(SIZES):,} states",
            format_seconds(ours["best"]),
            f"{name} {format_seconds(peer['best'])}",
            peer["best"] / ours["best"],
            "",
            f"the first solve, with imports: {first_times}",
        )


if __name__ == "__main__":
    _measure_here(sys.argv[1])
