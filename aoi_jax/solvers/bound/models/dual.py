"""The Lagrangian dual function of a system of user models.

Its rows are those of `bound.dual`: each reads `usage >= required` per frame, and the capacity of
the slots comes first. Each row is a weighted sum of the arms' mean signals. So with the matrix U of
those weights, the arms' signals weigh `objective - U' prices` in the Lagrangian.
"""

import copy
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from aoi_jax.model.shape import EVERYONE
from aoi_jax.model.signals import objective_weights, usage_scale
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.solvers.bound.conflicts import arms_in_lists
from aoi_jax.solvers.bound.dual import MAX_POOLED_BLOCKS, ByRow, SubproblemSolution
from aoi_jax.solvers.bound.models.arms import ATTEMPTS, COST, SIGNALS, build_arms
from aoi_jax.solvers.bound.models.policy_iteration import ArmPolicy, always_idle, best_policy
from aoi_jax.solvers.bound.models.proof import proven_cost
from aoi_jax.solvers.bound.models.sizes import arm_labels
from aoi_jax.solvers.cost_caps import capped, cost_weights, largest_ordinary_cost

ByArmAndSignal = Float[np.ndarray, "arms signals"]
_SOME_ARMS = -2  # This stands in `arm_of_row` for the row of a list of conflicts.


class ModelDual:
    """A system's arms, and the rows that couple them.

    Attributes:
        groups: The arms of each group of users.
        arms: The arms of all groups in turn.
        arm_of_user: Users who share an arm also share the row of each of its constraints.
        users_per_arm: How many users each arm stands for.
        objective: The weight of each signal of one user of each arm.
        units: A typical step of each of those signals.
        row_of_constraint: The row of each entry of `system.bounds`.
        signs: For each row, 1 if it is a lower bound and -1 if it is an upper bound.
        signal_of_row: The position in `SIGNALS` of what each row counts.
        arms_in_lists: A sparse array that marks the arms in each list of conflicts.
        is_list: Marks the rows of those lists, which come last.
        block_of_arm: An arm with a constraint has a block to itself, and the others are pooled.
    """

    phases = 1  # One row holds the capacity of all slots.

    def __init__(self, system: System) -> None:
        self.system = system
        self.mean_length = float(system.mean_length)
        self.groups = build_arms(system, arm_labels(system))
        self.arms: list[Any] = []
        self.arm_of_user = np.zeros(system.shape.users, int)
        for group in self.groups:
            self.arm_of_user[group.users] = len(self.arms) + group.arm_of_user
            self.arms += group.arms
        self.users_per_arm = np.bincount(self.arm_of_user)
        self.objective = np.zeros((len(self.arms), len(SIGNALS)))
        self.objective[self.arm_of_user, :ATTEMPTS] = np.stack(objective_weights(system), axis=1)
        self.units = np.array([arm.signal_units() for arm in self.arms])
        self._cost_weights = cost_weights(self.objective[:, COST])
        # The step up to the cost of a forbidden state is no typical one.
        ordinary = largest_ordinary_cost(self.costs())
        for units, weight in zip(self.units, self._cost_weights, strict=True):
            units[COST] = capped(units[COST], weight, ordinary)

        row_of = {(EVERYONE, ATTEMPTS, -1.0): 0}
        rows = []
        for usage, sign in zip(system.shape.constraints, system.shape.signs, strict=True):
            arm = EVERYONE if usage.user == EVERYONE else int(self.arm_of_user[usage.user])
            rows.append(row_of.setdefault((arm, SIGNALS.index(usage.signal), sign), len(row_of)))
        self.row_of_constraint = np.array(rows, int)
        self.arms_in_lists = arms_in_lists(system.shape, self.arm_of_user)
        all_rows = [*row_of, *[(_SOME_ARMS, ATTEMPTS, -1.0)] * self.arms_in_lists.shape[0]]
        self.arm_of_row, self.signal_of_row, self.signs = map(np.array, zip(*all_rows, strict=True))
        self.is_list = self.arm_of_row == _SOME_ARMS
        self._usage = self._usage_matrix()

        arms = np.arange(len(self.arms))
        pools = len(arms) + arms * MAX_POOLED_BLOCKS // len(arms)
        is_constrained = np.isin(arms, self.arm_of_row) | np.isin(arms, self.arms_in_lists.indices)
        blocks = np.where(is_constrained, arms, pools)
        self.block_of_arm = np.unique(blocks, return_inverse=True)[1]

    def costs(self) -> list[np.ndarray]:
        """Return each arm's cost in each of its states, times its weight."""
        pairs = zip(self._cost_weights, self.arms, strict=True)
        return [weight * arm.signals[0, :, COST] for weight, arm in pairs]

    def with_cost_cap(self, cap: float) -> Self:
        """Return a copy in whose `arms` no weighted cost is above the cap."""
        if cap == np.inf:
            return self
        dual = copy.copy(self)
        dual.arms = []
        for weight, arm in zip(self._cost_weights, self.arms, strict=True):
            signals = arm.signals.copy()
            signals[..., COST] = capped(signals[..., COST], weight, cap)
            dual.arms.append(arm._replace(signals=signals))
        return dual

    def _usage_matrix(self) -> Any:
        """Return U, a sparse array of what one unit of each arm's signals adds to each row."""
        from scipy import sparse  # slow to import

        every_arm = np.arange(len(self.arms))
        arms_by_row = [
            every_arm if arm == EVERYONE else [arm] for arm in self.arm_of_row[~self.is_list]
        ]
        arms_by_row += list(self.arms_in_lists.tolil().rows)
        rows = np.arange(len(arms_by_row)).repeat([len(arms) for arms in arms_by_row])
        signals = self.signal_of_row[rows]
        scales = np.array([usage_scale(self.system, signal) for signal in SIGNALS], float)
        places = rows, np.concatenate(arms_by_row) * len(SIGNALS) + signals
        shape = len(arms_by_row), self.objective.size
        return sparse.csr_array((self.signs[rows] * scales[signals], places), shape)

    def required(self, bounds: ByConstraint) -> ByRow:
        """Return the right-hand side of each row, under the given bounds on the users' usage."""
        amounts = np.bincount(self.row_of_constraint, bounds, len(self.signs)).astype(float)
        amounts[0] = self.system.transmissions * self.mean_length
        amounts[self.is_list] = self.mean_length
        return self.signs * amounts

    def conflict_prices(self, prices: ByRow) -> Float[np.ndarray, " arms"]:
        """Return what each arm pays its lists of conflicts for an attempt."""
        return prices[self.is_list] @ self.arms_in_lists

    def constraint_prices(self, prices: ByRow) -> ByConstraint:
        """Return the price of each entry of `system.bounds`."""
        return prices[self.row_of_constraint]

    def row_units(self) -> ByRow:
        """Return how much one typical step of one user's signal changes each row."""
        return abs(self._usage).multiply(self.units.ravel()).max(axis=1).toarray().ravel()

    def rough_slot_price(self) -> float:
        """Return the most that one typical step of a signal adds to the objective. It is not 0."""
        return float((self.objective * self.units).max()) or 1.0

    def weights(self, prices: ByRow) -> ByArmAndSignal:
        """Return the weight of each signal of each arm in the Lagrangian."""
        return self.objective - (prices @ self._usage).reshape(self.objective.shape)

    def summed(self, prices: ByRow, policies: list[ArmPolicy]) -> SubproblemSolution:
        """Sum the cost and the usage per frame of a policy for each arm, by block."""
        from scipy import sparse

        means = np.array([policy.means for policy in policies])
        totals = self.mean_length * self.users_per_arm[:, None] * means
        cost = np.bincount(self.block_of_arm, (self.objective * totals).sum(axis=1))
        places = np.arange(totals.size), self.block_of_arm.repeat(len(SIGNALS))
        usage = self._usage @ sparse.csr_array((totals.ravel(), places))
        return SubproblemSolution(prices, cost, usage.tocsc(), policies)

    def idling(self) -> SubproblemSolution:
        """Return the policies that never send. They are not the best at any particular prices."""
        return self.summed(0 * self.signs, [always_idle(arm) for arm in self.arms])

    def solve(self, prices: ByRow, near: SubproblemSolution) -> SubproblemSolution:
        """Solve every arm at these prices, starting from its policy in `near`."""
        problems = zip(self.arms, self.weights(prices), near.values, strict=True)
        return self.summed(prices, [best_policy(*problem) for problem in problems])

    def proven_costs(self, solution: SubproblemSolution) -> Float[np.ndarray, " arms"]:
        """Return a lower bound on each arm's mean weighted signals, at the solution's prices."""
        problems = zip(self.arms, self.weights(solution.prices), solution.values, strict=True)
        return np.array([proven_cost(*problem) for problem in problems])

    def value(self, costs: Float[np.ndarray, " arms"], prices: ByRow, required: ByRow) -> float:
        """Return g, given each arm's mean weighted signals in a slot."""
        return float(self.mean_length * self.users_per_arm @ costs + prices @ required)
