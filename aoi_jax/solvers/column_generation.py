"""Column generation (Dantzig-Wolfe decomposition), which finds the best mixture of policies.

A column is one deterministic policy j, with a cost c_j and a vector u_j of what it uses and
delivers. The policies fall into blocks, and each block mixes its own. The master problem is

    minimise    sum_j c_j w_j + sum_k penalty_k s_k     over weights w >= 0 and shortfalls s >= 0
    subject to  sum_j u_j w_j + S s >= required         (the Lagrange multipliers are the prices)
                sum of w_j over each block = 1.

The shortfalls let a row be missed at a penalty, so that the first few columns already have a
solution. There are far too many policies to list, so each round does the following.

1. Solve the restricted master problem, which has only the columns found so far.
2. Stop if its solution is good enough.
3. Pricing: find the policies with the least `c - prices @ u`. That is an MDP without constraints.
4. Add them as columns.

Seen from the dual problem, each column is a cut, and this is the cutting-plane method. The exact
optimum, the feasibility test and the lower bound each fill in the steps of `ColumnGeneration`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.errors import NotConverged

Master = TypeVar("Master")  # a solution of the restricted master problem
Question = TypeVar("Question")  # a pricing problem
Answer = TypeVar("Answer")  # its solution

MAX_ROUNDS_PER_CONSTRAINT = 150  # The exact searches give up after this many rounds.
# HiGHS's tolerances are absolute, and even the finest is too coarse at the edge of the feasible
# region. So `best_mixture` multiplies its rows by this.
_ROW_MAGNIFICATION = 1e3
_FINE_TOLERANCE = 1e-10
_FALLBACK_TOLERANCE = 1e-7


class ColumnGeneration(ABC, Generic[Master, Question, Answer]):
    """One search. A subclass defines the four steps, and keeps its columns and its results."""

    @abstractmethod
    def solve_master(self) -> Master | None:
        """Solve the restricted master problem. None ends the search with what it has so far."""

    @abstractmethod
    def should_stop(self, master: Master) -> bool:
        """Record the bounds that this solution gives, and return whether the search is over."""

    @abstractmethod
    def pricing_problem(self, master: Master) -> Question | None:
        """Return what to solve next, or None to go straight back to a master that has changed."""

    @abstractmethod
    def add_columns(self, master: Master, answer: Answer) -> bool:
        """Add the policies that pricing found, and return whether the search should go on."""

    def rounds(self, max_rounds: int) -> Generator[Question, Answer, None]:
        """Run the search as a generator, which yields each pricing problem and is sent its answer.

        A caller can thus advance several searches together, and price them in one batch on a GPU.
        """
        for _ in range(max_rounds):
            master = self.solve_master()
            if master is None or self.should_stop(master):
                return
            question = self.pricing_problem(master)
            if question is not None:
                answer = yield question
                if not self.add_columns(master, answer):
                    return

    def run(self, solve_pricing: Callable[[Question], Answer], max_rounds: int) -> None:
        """Run the search to its end, with a function that solves one pricing problem."""
        search = self.rounds(max_rounds)
        question = next(search, None)
        while question is not None:
            answer = solve_pricing(question)
            try:
                question = search.send(answer)
            except StopIteration:
                return


class Mixture(NamedTuple):
    """An optimal solution of a restricted master problem."""

    cost: float  # with the penalties
    weights: Float[np.ndarray, " columns"]
    shortfalls: Float[np.ndarray, " shortfalls"]
    prices: Float[np.ndarray, " rows"]


def solve_linear_program(
    costs: Float[np.ndarray, " variables"],
    usage: Any,
    required: Float[np.ndarray, " rows"],
    block_of_column: Int[np.ndarray, " columns"],
    *,
    tolerance: float,
    method: str = "highs-ds",
    presolve: bool = True,
) -> Mixture:
    """Solve a restricted master problem with HiGHS. The caller must have scaled it well.

    Args:
        costs: The cost of each column, followed by the penalty of each shortfall.
        usage: A dense or sparse array of rows by those same variables.
        required: The least value of each row.
        block_of_column: The blocks are numbered from 0.
        tolerance: HiGHS's primal and dual feasibility tolerance.
        method: As for `scipy.optimize.linprog`. The default is the dual simplex method.
        presolve: Whether HiGHS simplifies the problem first.

    Raises:
        NotConverged: If HiGHS finds no optimal solution.
    """
    from scipy import sparse  # slow to import
    from scipy.optimize import linprog

    columns = len(block_of_column)
    blocks = block_of_column.max() + 1
    places = block_of_column, np.arange(columns)
    if sparse.issparse(usage):
        in_block = sparse.csr_array((np.ones(columns), places), (blocks, len(costs)))
    else:  # One sparse array would make SciPy convert them all, which is slow for a small problem.
        in_block = np.zeros((blocks, len(costs)))
        in_block[places] = 1
    result = linprog(
        costs,
        A_ub=-usage,
        b_ub=-required,
        A_eq=in_block,
        b_eq=np.ones(blocks),
        method=method,
        options={
            "presolve": presolve,
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": tolerance,
        },
    )
    if not result.success:
        raise NotConverged(f"the linear program over policies failed: {result.message}")
    prices = np.maximum(-result.ineqlin.marginals, 0)
    return Mixture(result.fun, result.x[:columns], result.x[columns:], prices)


def best_mixture(
    costs: Float[np.ndarray, " policies"],
    surplus: Float[np.ndarray, "rows policies"],
    penalties: Float[np.ndarray, " shortfalls"],
    shortfalls: Float[np.ndarray, "rows shortfalls"],
    negligible_cost: float = 1e-300,
) -> tuple[Float[np.ndarray, " policies"], Float[np.ndarray, " rows"]]:
    """Scale and solve a small master problem with one block. Return its weights and prices.

    Each row of `surplus @ weights` must be at least 0, or be made up by columns of `shortfalls` at
    their `penalties`. Costs below `negligible_cost` need not be told apart from 0.
    """
    cost_unit = max(costs.min(), negligible_cost) if costs.any() else 1.0
    program = (
        np.append(costs, penalties / _ROW_MAGNIFICATION) / cost_unit,
        np.hstack([surplus * _ROW_MAGNIFICATION, shortfalls]),
        np.zeros(len(surplus)),
        np.zeros(len(costs), int),
    )
    try:
        mixture = solve_linear_program(*program, tolerance=_FINE_TOLERANCE, presolve=False)
    except NotConverged:
        mixture = solve_linear_program(*program, tolerance=_FALLBACK_TOLERANCE, presolve=False)
    weights = np.maximum(mixture.weights, 0)
    return weights / weights.sum(), mixture.prices * _ROW_MAGNIFICATION * cost_unit
