"""The exact constrained optimum, by cutting planes on the constraints' prices.

Each best response is a policy that can be mixed in, which bounds the optimum from above, and a
Lagrangian cut, which bounds it from below. The small linear program over them sets the next prices.
"""

import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from aoi_jax.compiler import quick
from aoi_jax.compiler.runtime import with_float64
from aoi_jax.errors import NotConverged
from aoi_jax.model.identity import problem_key
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import ByConstraint, System, cost_scale, frame_cost_per_aoi, with_values
from aoi_jax.solvers.feasibility.verdict import MET, attainable
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.column_generation import best_mixture
from aoi_jax.solvers.optimum.best_response import Request, Response, respond
from aoi_jax.storage.keys import Memo

PROMISED_GAP = 1e-5
_AIMED_GAP = 1e-7  # tighter than promised, since prices settle more slowly than the value
_NEARLY_FREE = 1e-3  # some costs have an optimum of 0, so below this share gaps are absolute
_ROUNDS_PER_CONSTRAINT = 150
SOLVES_ON_A_GPU = 16
solutions = Memo(8)


class Solution(NamedTuple):
    """The least `aoi` under `bounds` lies between `lower` and `upper`."""

    bounds: ByConstraint
    lower: float
    upper: float
    cut: Response  # the one that proves `lower`
    responses: tuple[Response, ...]
    weights: Float[np.ndarray, " responses"]  # mixing the responses so attains `upper`


Search = Generator[Request, Response, Solution]


def optimum_bytes(shape: Shape) -> int:
    """Working arrays, kept responses, and the policy with its visit counts."""
    grid = Grid.reachable(shape)
    kept = 16 * math.prod(grid.between_sizes) * (1 + 30 * len(shape.constraints))
    return (
        kept
        + grid.states * (64 + 24 * grid.action_count)
        + grid.cells * (26 + 16 * grid.action_count)
    )


class Problem(NamedTuple):
    system: System
    bounds: ByConstraint  # feasible ones
    known: tuple[Response, ...] = ()  # responses of the same system give the search a head start


def _search(system: System, bounds: ByConstraint, known: tuple[Response, ...]) -> Search:
    """Yields the prices that it needs a response to, and returns the optimum."""
    system, signs, unit = (
        with_values(system, discount=1),
        system.shape.signs,
        frame_cost_per_aoi(system),
    )
    responses = list(known) or [(yield Request(system, np.zeros(len(bounds))))]
    least, size = signs * bounds, np.maximum(bounds, 1e-3)
    # Missing a bound is allowed at a price, which rises until none is missed.
    first_cap = float(cost_scale(system) * system.mean_length) or 1.0
    price_cap = max(first_cap, 2 * max(response.prices.max(initial=0) for response in responses))
    best, gap, tiny = None, np.inf, _NEARLY_FREE * first_cap
    for _ in range(_ROUNDS_PER_CONSTRAINT * (1 + len(bounds))):
        costs = np.array([response.cost for response in responses])
        usage = np.array([response.usage for response in responses]).T
        surplus = (usage - least[:, None]) / size[:, None]
        weights, prices = best_mixture(costs, surplus, price_cap * size, np.eye(len(bounds)), tiny)
        prices = prices / size
        if met := bool((surplus @ weights >= -MET).all()):
            reached = np.minimum(least, usage @ weights)
            cut = max(responses, key=lambda response: response.floor + response.prices @ reached)
            lower, upper = float(cut.floor + cut.prices @ reached), float(costs @ weights)
            if (new_gap := abs(upper - lower) / max(upper, tiny)) < gap:
                ends = min(lower, upper) / unit, max(lower, upper) / unit
                gap, best = new_gap, Solution(signs * reached, *ends, cut, (*responses,), weights)
        repeated = any(np.allclose(prices, own.prices, rtol=1e-13, atol=0) for own in responses)
        if gap <= _AIMED_GAP or (repeated and met) or price_cap > 1e14 * first_cap:
            break
        if not repeated:
            near = min(responses, key=lambda response: np.abs(response.prices - prices).sum())
            responses.append((yield Request(system, prices, near)))
        # Raise the cap once the prices under it are as good as settled. A single price is the cap.
        newest = responses[-1]
        gained = (costs - newest.prices @ usage).min() - newest.floor > 1e-2 * newest.cost
        if not met and (repeated or len(bounds) == 1 or not gained):
            price_cap *= 4
    if best is None or gap > PROMISED_GAP:
        found = f"it lies between {best.lower:.8g} and {best.upper:.8g}" if best else None
        found = found or "no mixture of policies met the targets"
        raise NotConverged(f"the optimum did not converge to {PROMISED_GAP:g}: {found}.")
    return best


@with_float64
def solve_all(problems: Sequence[Problem], width: int = 1) -> list[Solution | NotConverged]:
    """Solve problems of one shape, with up to `width` of them in step."""
    waiting, results = list(enumerate(problems)), dict[int, Solution | NotConverged]()
    running: dict[int, tuple[Search, Any]] = {}  # each search with the response that it is owed
    while waiting or running:
        for number, problem in (waiting.pop(0) for _ in waiting[: width - len(running)]):
            running[number] = _search(*problem), None
        requests = {}
        for number, (search, response) in running.items():
            try:
                requests[number] = search.send(response)
            except StopIteration as finished:
                results[number] = finished.value
            except NotConverged as failure:
                results[number] = failure
        answers = respond(list(requests.values()), width) if requests else []
        running = {n: (running[n][0], answer) for n, answer in zip(requests, answers, strict=True)}
    return [results[number] for number in range(len(problems))]


def or_raise(result: Solution | NotConverged) -> Solution:
    if isinstance(result, NotConverged):
        raise result
    return result


def own_problem(system: System) -> Problem:
    """At the system's targets, scaled back to the edge if they are infeasible."""
    return Problem(system, attainable(system, system.bounds))


def own_result(system: System) -> Solution | NotConverged:
    key = problem_key(system), quick.is_on()
    return solutions.get(key, lambda: solve_all([own_problem(system)])[0])


def solution(system: System) -> Solution:
    return or_raise(own_result(system))


def problem_at(system: System, bounds: ByConstraint) -> Problem:
    """Under other bounds. The search always starts from the system's own solution, if it has one,
    so that its last digits do not depend on what else was asked before."""
    return Problem(system, attainable(system, bounds), getattr(own_result(system), "responses", ()))
