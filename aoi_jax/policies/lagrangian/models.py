"""`lagrangian` for user models: each action's advantage in its user's own MDP.

The virtual queues set the prices, and the prices set a weight w_k for each signal k. If the user
follows a fixed policy after this slot, the advantage of an action over idling is

    sum_k w_k A_k(state, action),

where A_k is how much less of signal k follows the action. So one table serves for all prices. But
the policy that is best at the relaxation's prices can be a poor guide at others: it may never send
at all. So a user with constraints has a few *candidate* policies, each the best at some prices, and
in each slot it follows the one whose long-run mean is the least at the present weights.
"""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.actions import Priorities
from aoi_jax.model.arrays import AnyArray, stack_padded
from aoi_jax.model.mdp.source import Signals
from aoi_jax.model.observation import Observation
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.shape import EVERYONE, Shape
from aoi_jax.model.signals import priced_weights
from aoi_jax.model.step import take_users
from aoi_jax.model.system import Group, System
from aoi_jax.model.transitions import Variables
from aoi_jax.policies.base.one_step import best_actions, one_step_advantages
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.state_table import StateTable
from aoi_jax.policies.lagrangian.pricing import (
    FREE_SLOT_PRICE_SHARE,
    RelaxedPrices,
    Surcharge,
    UsageSizes,
    conflict_prices,
    less_conflict_prices,
)
from aoi_jax.solvers.bound.models import search
from aoi_jax.solvers.bound.models.arms import ATTEMPTS, COST, SIGNALS, Arm, BySignal
from aoi_jax.solvers.bound.models.dual import ModelDual
from aoi_jax.solvers.bound.models.policy_iteration import (
    ArmPolicy,
    advantages,
    best_policy,
    evaluate,
)
from aoi_jax.solvers.bound.models.sizes import most_states_and_actions

# Candidates are solved with one constraint's price at these multiples of the relaxation's...
_PRICE_FACTORS = 0.95, 0.75, 0.4, 1.05, 1.3, 2.0
# ...and raised by these multiples of itself or of the price of a slot, whichever is higher.
_PRICE_RISES = 4.0, 32.0, 1000.0
# Policies whose mean signals differ by less than this share count as one candidate.
_SAME_MEANS = 1e-6
_MAX_MEAN = 1e30  # A steep cost can give a larger one, which would overflow float32.
# This share of a target's price also enters as in psDPP. So a user whose virtual queue keeps
# growing gains priority in every slot, even where its MDP would rather wait.
_DRIFT_SHARE = 0.01
# A deadline user's target also enters in that way with the whole steep term of its surcharge, for
# the reason that `pricing` gives. But only an MDP knows when to begin an update of several packets,
# so the MDPs see this share of each constraint's steep term.
_STEEP_SHARE = 0.1


class GroupAdvantages(PytreeDataclass):
    """The tables of one group. Each quantity has a fixed term, and one for each priced signal.

    The fixed term holds the objective and the price of the slots, which do not change in a run.

    Attributes:
        priced_signals: The signals that some constraint on these users counts.
        table: A table for each candidate, whose columns are the terms of each way's advantage.
        means: The terms of each candidate's long-run mean. A user with fewer repeats its first.
    """

    priced_signals: tuple[str, ...] = field(metadata={"static": True})
    table: StateTable
    means: Float[AnyArray, "candidates terms group"]

    def at(
        self, group: Group, variables: Variables, seen: Observation, weights: Signals
    ) -> list[Float[Array, " group"]]:
        """Return each way's advantage before it pays for the slot, at the constraints' weights."""
        factors = [take_users(group.users, getattr(weights, name)) for name in self.priced_signals]

        def total(terms: Any) -> Array:
            return sum((factor * terms[k] for k, factor in enumerate(factors, 1)), terms[0])

        best: Any = 0
        least_mean = total(self.means[0])
        for candidate in range(1, len(self.means)):
            mean = total(self.means[candidate])
            best = jnp.where(mean < least_mean, candidate, best)
            least_mean = jnp.minimum(mean, least_mean)
        columns = self.table.at(group, variables, seen.slots_left, best)
        terms = 1 + len(factors)
        return [total(columns[first : first + terms]) for first in range(0, len(columns), terms)]


class ModelTables(NamedTuple):
    """All that does not depend on V."""

    groups: tuple[GroupAdvantages, ...]
    relaxed: RelaxedPrices
    sizes: UsageSizes


def table_entries(shape: Shape) -> int:
    """Return an upper bound on the numbers in the tables of all users."""
    priced_signals = len({usage.signal for usage in shape.constraints})
    constraints_per_user = sum(
        shape.users if usage.user == EVERYONE else 1 for usage in shape.constraints
    )
    candidates = 1 + len(_PRICE_FACTORS + _PRICE_RISES) * constraints_per_user / shape.users
    _, states_and_actions = most_states_and_actions(shape)
    return int(states_and_actions * (1 + priced_signals) * candidates)


def _other_weights(dual: ModelDual, prices: np.ndarray) -> list[list[BySignal]]:
    """Return each arm's weights with one of its constraints at each of the other prices."""
    slot_price = prices[0] + dual.conflict_prices(prices).max()
    slot_worth = max(slot_price, dual.rough_slot_price()) / dual.row_units()
    by_arm: list[list[BySignal]] = [[] for _ in dual.arms]
    # No arm has two rows with the same signal and scope, so all such rows can move together.
    kinds = 2 * dual.signal_of_row + (dual.arm_of_row == EVERYONE)
    weights = dual.weights(prices)
    for kind in np.unique(kinds[dual.signal_of_row != ATTEMPTS]):
        changes = [(factor - 1) * prices for factor in _PRICE_FACTORS]
        changes += [rise * np.maximum(prices, slot_worth) for rise in _PRICE_RISES]
        for change in changes:
            changed = dual.weights(prices + change * (kinds == kind))
            for arm in np.flatnonzero((changed != weights).any(axis=1)):
                by_arm[arm].append(changed[arm])
    return by_arm


def _candidates(arm: Arm, all_weights: list[BySignal], near: ArmPolicy) -> list[ArmPolicy]:
    """Return the best policy at each of the weights, but for those with the same means."""
    candidates: list[ArmPolicy] = []
    for weights in all_weights:
        near = best_policy(arm, weights, near)
        if not any(np.allclose(near.means, other.means, _SAME_MEANS) for other in candidates):
            candidates.append(near)
    return candidates


def _usage_sizes(dual: ModelDual) -> UsageSizes:
    rows, bounds = dual.row_of_constraint, dual.system.bounds
    is_limit = dual.signal_of_row[rows] == COST
    # A cost may have any offset, so a limit counts from the lowest cost that its user can have.
    lowest_costs = np.array([arm.signals[0, :, COST].min() for arm in dual.arms])
    amounts = np.where(is_limit, bounds - lowest_costs[dual.arm_of_row[rows]], bounds)
    steps = dual.row_units()[rows]
    return UsageSizes(
        amounts, np.where(is_limit, np.maximum(steps, amounts / dual.mean_length), steps)
    )


@on_cpu_in_float64
def build_tables(system: System) -> ModelTables:
    """Solve the relaxation, and tabulate the advantages under each user's candidates."""
    dual, relaxation = search.solved(system)
    prices = relaxation.progress.best.prices.copy()
    prices[0] = max(prices[0], FREE_SLOT_PRICE_SHARE * dual.rough_slot_price())
    weights, other_weights = dual.weights(prices), _other_weights(dual, prices)
    slot_prices = prices[0] + dual.conflict_prices(prices)  # by arm
    fixed_weights = dual.objective + np.outer(slot_prices, np.arange(len(SIGNALS)) == ATTEMPTS)

    groups = []
    for group in dual.groups:
        numbers = np.unique(dual.arm_of_user[group.users])
        applies = np.isin(dual.arm_of_row, [EVERYONE, *numbers]) & (dual.signal_of_row != ATTEMPTS)
        priced = np.unique(dual.signal_of_row[applies])
        tables, means = [], []
        for number, arm in zip(numbers, group.arms, strict=True):
            all_weights = [weights[number], *other_weights[number]]
            near = relaxation.progress.best.values[number]
            if relaxation.dual is not dual:  # Its costs were capped, and the tables need true ones.
                near = evaluate(arm, near.actions)
            candidates = _candidates(arm, all_weights, near)
            to_terms = np.column_stack([fixed_weights[number], np.eye(len(SIGNALS))[:, priced]])
            terms = np.array([advantages(arm, policy) @ to_terms for policy in candidates])
            terms[..., 0] += slot_prices[number]
            tables.append(terms.swapaxes(1, 2).reshape(len(candidates), arm.states, -1))
            # Only differences matter, and they lose less in float32. Padding repeats the first.
            means.append([(policy.means - candidates[0].means) @ to_terms for policy in candidates])
        means_by_user = stack_padded(list(map(np.array, means)))[group.arm_of_user]
        groups.append(
            GroupAdvantages(
                priced_signals=tuple(SIGNALS[signal] for signal in priced),
                table=StateTable.of(group, tables),
                means=np.moveaxis(means_by_user, 0, -1).clip(-_MAX_MEAN, _MAX_MEAN).astype("f4"),
            )
        )
    conflicts = conflict_prices(system, dual.conflict_prices(prices)[dual.arm_of_user])
    relaxed = RelaxedPrices(
        dual.constraint_prices(prices), slot_prices.max(), dual.rough_slot_price(), conflicts
    )
    return ModelTables(tuple(groups), relaxed, _usage_sizes(dual))


class ModelAdvantagePolicy(Policy):
    """The part that runs in each slot, where it looks the advantages up at the present prices."""

    groups: tuple[GroupAdvantages, ...]
    price_per_backlog: Float[AnyArray, " constraints"]  # 1 / V
    surcharge: Surcharge | None
    conflicts: Priorities | None

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        prices = seen.backlogs * self.price_per_backlog
        drift = _DRIFT_SHARE * prices
        if self.surcharge is not None:
            mild, steep = self.surcharge.at(seen.backlogs)
            prices += mild + _STEEP_SHARE * steep
            is_deadline_target = np.arange(len(prices)) < system.shape.deadline_users
            drift += jnp.where(is_deadline_target, 1, _DRIFT_SHARE * _STEEP_SHARE) * steep
        drift = jnp.where(system.shape.signs > 0, drift, 0)
        weights = priced_weights(system, 0, prices)
        by_group = zip(self.groups, system.groups, seen.variables, strict=True)
        by_way = [tables.at(group, state, seen, weights) for tables, group, state in by_group]
        if system.constraints[0].users:  # Some user has a target.
            in_this_slot = one_step_advantages(system, seen, priced_weights(system, 0, drift))
            by_way = jax.tree.map(jnp.add, by_way, in_this_slot)
        (priorities, allowed), ways = best_actions(system, seen, by_way)
        return less_conflict_prices(priorities, self.conflicts).only(*allowed).using(*ways), memory
