"""The Lagrangian dual function of the relaxation, whose equations are in `bound/__init__.py`.

Each relaxed constraint is a row that reads `usage >= required` per frame, so the rows of upper
bounds are negated. The capacity of the slots comes first, in one row or in one for each phase. The
users' constraints follow, and then the lists of conflicts. With a price for each row, the dual
function is

    g(prices) = sum over users of min(cost - prices @ usage) + prices @ required.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from aoi_jax.model.cost_scales import cost_scale
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.solvers.bound.arm_dp import ArmPrices, phase_shares
from aoi_jax.solvers.bound.arms import Arms, families
from aoi_jax.solvers.bound.conflicts import arms_in_lists, conflict_labels
from aoi_jax.solvers.bound.subproblems import ArmSolution, proven_costs, solve_arms

ByRow = Float[np.ndarray, " rows"]
# Arms without a constraint are pooled in this many blocks, which keeps the master problem small.
MAX_POOLED_BLOCKS = 32
# Each phase gets a price of its own only within these limits. The second is on `Arms.work`.
_MAX_PRICED_PHASES = 128
_MAX_WORK_BY_PHASE = 3e7


class SubproblemSolution(NamedTuple):
    """The best policies at some prices, with their cost and usage per frame summed by block."""

    prices: ByRow
    cost: Float[np.ndarray, " blocks"]  # of age alone
    usage: Any  # a sparse array of rows by blocks
    # What the proof and a warm start need: each family's `BoundaryValues`, or with user models
    # each arm's `ArmPolicy`.
    values: list[Any]

    def dual_value(self, required: ByRow) -> float:
        """Estimate g at these prices. Only `LagrangianDual.proven_value` is a certain bound."""
        return float(self.cost.sum() + self.prices @ (required - self.usage.sum(axis=1)))


class Subproblem(NamedTuple):
    """What the DPs of one family need."""

    arms: Arms
    lengths: np.ndarray  # the distribution of frame lengths, or [1] if the phase does not matter
    prices: ArmPrices


class LagrangianDual:
    """A system's arms, and the rows that couple them.

    Arms are numbered through all families. Users who share an arm also share the row of each of
    its constraints. A block is a set of arms whose policies the master problem mixes as one.

    Attributes:
        families: The arms of each group of users.
        first_arm: The number of each family's first arm.
        arm_of_user: The arm that stands for each user.
        users_per_arm: How many users each arm stands for.
        block_of_arm: An arm with a constraint has a block to itself, and the others are pooled.
        phases: The number of rows for the slots' capacity: 1, or one for each phase.
        phase_shares: The share of all slots that each of those rows covers.
        row_of_constraint: The row of each entry of `system.bounds`, counted after the slots' rows.
        arm_of_row: The arm that each of those rows constrains.
        signs: For each of those rows, 1 if it is a lower bound and -1 if it is an upper bound.
        arms_in_lists: A sparse array that marks the arms in each list of conflicts.
        ages_ignore_phase: If set, AoI users pay the mean price in every phase. That restricts their
            policies, so it is far quicker to solve but gives no lower bound.
    """

    ages_ignore_phase = False

    def __init__(self, system: System) -> None:
        shape = system.shape
        self.system = system
        # These five arrays have an entry for each entry of `system.bounds`.
        user, at_least, per_attempt, per_delivery = (
            np.array([usage[:4] for usage in shape.constraints], int).reshape(-1, 4).T
        )
        kinds = len(system.constraints)
        kind = np.arange(kinds).repeat([len(constraint.users) for constraint in system.constraints])

        # Users can share an arm only if they also have the same bounds. -1 stands for no bound.
        bounds_by_user = np.full((shape.users, kinds), -1.0)
        bounds_by_user[user, kind] = system.bounds
        self.families = families(system, np.column_stack([bounds_by_user, conflict_labels(shape)]))
        self.first_arm = np.cumsum([0, *(family.arms.count for family in self.families[:-1])])
        arm_of_user = np.zeros(shape.users, int)
        for first_arm, family in zip(self.first_arm, self.families, strict=True):
            arm_of_user[family.users] = first_arm + family.arm_of_user
        self.arm_of_user = arm_of_user
        self.users_per_arm = np.bincount(arm_of_user)

        _, constraint_of_row, self.row_of_constraint = np.unique(
            arm_of_user[user] * kinds + kind, return_index=True, return_inverse=True
        )
        self.arm_of_row = arm_of_user[user[constraint_of_row]]
        self.signs = 2.0 * at_least[constraint_of_row] - 1
        self.usage_per_attempt = self.signs * per_attempt[constraint_of_row]
        self.usage_per_delivery = self.signs * per_delivery[constraint_of_row]

        arm = np.arange(len(self.users_per_arm))
        self.arms_in_lists = arms_in_lists(shape, arm_of_user)
        is_constrained = np.isin(arm, self.arm_of_row) | np.isin(arm, self.arms_in_lists.indices)
        block_labels = np.where(is_constrained, MAX_POOLED_BLOCKS + arm, arm % MAX_POOLED_BLOCKS)
        self.block_of_arm = np.unique(block_labels, return_inverse=True)[1]

        self.lengths = system.length.mass[1:]
        self.mean_length = float(system.mean_length)
        longest = len(self.lengths)
        self.work_by_phase = sum(family.arms.work(longest) for family in self.families)
        is_affordable = longest <= _MAX_PRICED_PHASES and self.work_by_phase <= _MAX_WORK_BY_PHASE
        # Without deadline users all phases are alike, and a single price is optimal.
        self.phases = longest if shape.deadline_users and is_affordable else 1
        self.phase_shares = phase_shares(self.lengths) if self.phases > 1 else np.ones(1)

    def required(self, bounds: Float[np.ndarray, " constraints"]) -> ByRow:
        """Return the right-hand side of each row, under the given bounds on the users' usage."""
        capacity = self.system.transmissions * self.mean_length * self.phase_shares
        bound_of_row = np.bincount(self.row_of_constraint, bounds, len(self.signs))
        capacity_of_lists = np.full(self.lists, self.mean_length)
        return np.concatenate([-capacity, self.signs * bound_of_row, -capacity_of_lists])

    @property
    def lists(self) -> int:
        """The number of lists of conflicts."""
        return self.arms_in_lists.shape[0]

    def conflict_prices(self, prices: ByRow) -> Float[np.ndarray, " arms"]:
        """Return what each arm pays its lists of conflicts for an attempt."""
        return prices[len(prices) - self.lists :] @ self.arms_in_lists

    @property
    def is_target(self) -> np.ndarray:
        """Whether each row is a lower bound on a user's usage."""
        return np.pad(self.signs > 0, (self.phases, self.lists))

    def constraint_prices(self, prices: ByRow) -> ByConstraint:
        """Return the price of each entry of `system.bounds`."""
        return prices[self.phases :][self.row_of_constraint]

    def rough_slot_price(self) -> float:
        """Guess the price of a slot. The result is never 0.

        With linear costs and evenly spaced updates, the AoI users would fill all M transmissions at
        the price `(sum of sqrt(weight / p) / M)^2 / 2`.
        """
        system = self.system
        aoi_users, _ = system.shape.users_by_kind
        best_by_group = [group.link.success().max(axis=0) for group in system.groups]
        success = system.gather_users(aoi_users, best_by_group).clip(0.01)
        price = (np.sqrt(system.weight / success).sum() / system.transmissions) ** 2 / 2
        return min(price, cost_scale(system) * system.max_age**2) or cost_scale(system) or 1.0

    def subproblems(self, prices: ByRow) -> Iterator[Subproblem]:
        """Turn the prices of the rows into each family's prices of an attempt and a delivery."""
        slot_prices, row_prices, _ = np.split(prices, [self.phases, len(prices) - self.lists])

        def sum_by_arm(by_row: np.ndarray) -> np.ndarray:
            # Without any rows, `bincount` would return integers.
            return np.bincount(self.arm_of_row, by_row, len(self.users_per_arm)).astype(float)

        attempt_earns = sum_by_arm(row_prices * self.usage_per_attempt) - self.conflict_prices(
            prices
        )
        delivery_earns = sum_by_arm(row_prices * self.usage_per_delivery)
        for first_arm, family in zip(self.first_arm, self.families, strict=True):
            arms = family.arms
            if arms.has_ages and (self.ages_ignore_phase or np.ptp(slot_prices) == 0):
                lengths = np.ones(1)
                price_by_phase = np.resize(self.phase_shares @ slot_prices, 1)
            else:
                lengths = self.lengths
                price_by_phase = np.resize(slot_prices, len(lengths))
            in_family = slice(first_arm, first_arm + arms.count)
            attempt_price = price_by_phase[:, None] - attempt_earns[in_family]
            yield Subproblem(arms, lengths, ArmPrices(attempt_price, delivery_earns[in_family]))

    def _per_frame(self, arms: Arms, amount: np.ndarray) -> np.ndarray:
        """Convert the result of a DP, which is per slot for AoI users, to an amount per frame."""
        return amount * self.mean_length if arms.has_ages else amount

    def _cost_and_usage(self, subproblem: Subproblem, solution: ArmSolution) -> list[np.ndarray]:
        """Return each arm's cost of age, attempts in each phase, and deliveries, per frame."""
        prices = subproblem.prices
        attempts = solution.gradient.attempt
        deliveries = -solution.gradient.delivery
        cost = (
            solution.cost - (prices.attempt * attempts).sum(axis=0) + prices.delivery * deliveries
        )
        if len(attempts) != self.phases:
            attempts = self.phase_shares[:, None] * attempts.sum(axis=0)
        return [self._per_frame(subproblem.arms, amount) for amount in (cost, attempts, deliveries)]

    def _usage_by_block(self, attempts: np.ndarray, deliveries: np.ndarray) -> Any:
        """Return a sparse array of rows by blocks, from the attempts and deliveries by arm."""
        from scipy import sparse  # slow to import

        slot_rows = np.array([np.bincount(self.block_of_arm, -in_phase) for in_phase in attempts])
        usage = (
            self.usage_per_attempt * attempts.sum(axis=0)[self.arm_of_row]
            + self.usage_per_delivery * deliveries[self.arm_of_row]
        )
        places = np.arange(len(usage)), self.block_of_arm[self.arm_of_row]
        constraint_rows = sparse.csc_array((usage, places), (len(usage), slot_rows.shape[1]))
        places = np.arange(len(self.block_of_arm)), self.block_of_arm
        list_rows = self.arms_in_lists @ sparse.csc_array((-attempts.sum(axis=0), places))
        return sparse.vstack([sparse.csc_array(slot_rows), constraint_rows, list_rows], "csc")

    def solve(self, prices: ByRow, near: SubproblemSolution | None = None) -> SubproblemSolution:
        """Solve every arm at these prices. A solution at `near` prices gives a warm start."""
        guesses: Sequence[Any] = near.values if near else [None] * len(self.families)
        by_family = []
        boundaries = []
        for subproblem, guess in zip(self.subproblems(prices), guesses, strict=True):
            if guess is not None and len(guess.after_delivery) > len(subproblem.lengths):
                guess = None  # It has values for each phase, and this subproblem has no phases.
            solution = solve_arms(*subproblem, guess)
            by_family.append(self._cost_and_usage(subproblem, solution))
            boundaries.append(solution.boundary)
        cost, attempts, deliveries = (
            self.users_per_arm * np.hstack(amounts) for amounts in zip(*by_family, strict=True)
        )
        usage = self._usage_by_block(attempts, deliveries)
        return SubproblemSolution(prices, np.bincount(self.block_of_arm, cost), usage, boundaries)

    def proven_value(self, solution: SubproblemSolution, required: ByRow) -> float:
        """Return a lower bound on g at the solution's prices, even if its DPs did not converge."""
        subproblems = self.subproblems(solution.prices)
        costs = [
            self._per_frame(subproblem.arms, proven_costs(*subproblem, boundary))
            for subproblem, boundary in zip(subproblems, solution.values, strict=True)
        ]
        return float(self.users_per_arm @ np.concatenate(costs) + solution.prices @ required)
