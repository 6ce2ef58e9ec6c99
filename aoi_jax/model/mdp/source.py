"""Stacked users of one `ModelProgram`, as a rollout steps them."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from aoi_jax.model.arrays import AnyArray, array_library
from aoi_jax.model.costs import Costs
from aoi_jax.model.mdp.description import Outcome, StateDescription
from aoi_jax.model.mdp.program import ModelProgram
from aoi_jax.model.own_model.faults import Limits
from aoi_jax.model.sampling import Categorical, as_fraction
from aoi_jax.model.source import Source
from aoi_jax.model.transitions import Axes, Draw, Variables

ByUser = Float[Array, " users"]
_MAX_SPLIT_OUTCOMES = 8


class Signals(NamedTuple):
    """The numbers of a slot that objectives and constraints are linear in."""

    cost: Any  # before the user's weight
    energy: Any
    deliveries: Any
    drops: Any


class ModelSource(Source):
    """Fields lead with an axis of users. Action 0 is idling, and `program.actions` count from 1."""

    program: ModelProgram = field(metadata={"static": True})
    parameters: list[AnyArray]
    drop_weight: Float[AnyArray, "..."]
    first_values: Int[AnyArray, "*users choices variables"]  # the states that a run can start in
    first_choice: Categorical
    age_costs: Costs | None  # only for `System.cost`, which policies call with ages of their own
    watched_limits: Limits | None = None  # only if a run must watch for the model's faults

    def cost(self, age: AnyArray) -> AnyArray:
        return age if self.age_costs is None else self.age_costs.at(age)

    def first_variables(self, axes: Axes, draw: Draw) -> Variables:
        """Return the state in a run's first slot. On the host, this stays in NumPy."""
        choice = (draw[..., None] >= self.first_choice.thresholds).sum(axis=-1)
        values = array_library(draw).asarray(self.first_values)[np.arange(draw.shape[-1]), choice]
        return {axis.name: values[..., place] for place, axis in enumerate(self.program.axes)}

    def for_each_user(
        self, function: Callable[..., PyTree], variables: Variables, *arguments: PyTree
    ) -> PyTree:
        """Call `function(description, *arguments)` for each user, and stack the results."""

        def for_one_user(parameters: list[Array], state: Variables, *rest: PyTree) -> PyTree:
            return function(self.program.describe(parameters, state, self.drop_weight.dtype), *rest)

        return jax.vmap(for_one_user)(self.parameters, variables, *arguments)

    def allowed(self, variables: Variables) -> list[Bool[Array, " users"]]:
        """Return who may take each way to send."""
        return self.for_each_user(
            lambda state: [action.allowed for action in state.actions[1:]], variables
        )

    def can_send(self, variables: Variables) -> Bool[AnyArray, "..."]:
        first, *others = self.allowed(variables)
        for allowed in others:
            first |= allowed
        return first

    def first_allowed(self, variables: Variables) -> Int[Array, " users"]:
        """Return each user's first allowed way to send, or 0 if it has none."""
        action = jnp.zeros(len(self.drop_weight), jnp.int32)
        for number, allowed in reversed(list(enumerate(self.allowed(variables), 1))):
            action = jnp.where(allowed, number, action)
        return action

    def decoding(self, variables: Variables, actions: Int[Array, " users"]) -> ByUser:
        """Return the probability of decoding each user's action, if its channel lets it through."""

        def of_user(state: StateDescription, action: Int[Array, ""]) -> Float[Array, ""]:
            return of_action(action, [described.success for described in state.actions])

        return self.for_each_user(of_user, variables, actions)

    def signals(
        self, variables: Variables, actions: Int[Array, " users"], delivered: Bool[Array, " users"]
    ) -> Signals:
        def of_user(state: StateDescription, action: Array, delivered: Array) -> Signals:
            by_action = [
                Signals(
                    None,
                    described.energy,
                    jnp.where(delivered, described.deliveries, 0),
                    jnp.where(
                        delivered, described.if_delivered.drops, described.if_not_delivered.drops
                    ),
                )
                for described in state.actions
            ]
            return of_action(action, by_action)._replace(cost=state.cost)

        return self.for_each_user(of_user, variables, actions, delivered)

    def after_slot(
        self,
        variables: Variables,
        actions: Int[Array, " users"],
        delivered: Bool[Array, " users"],
        draw: UInt32[Array, " users"],
    ) -> Variables:
        """Return the variables one slot later, but for the channel, which stays as it is."""

        def of_user(
            state: StateDescription, now: Variables, action: Array, delivered: Array, draw: Array
        ) -> Variables:
            idle, *sends = state.actions
            results = [idle.if_not_delivered]
            results += [send.if_not_delivered for send in sends]
            results += [send.if_delivered for send in sends]
            candidates = [_sample(result.outcomes, now, as_fraction(draw)) for result in results]
            return of_action(jnp.where(delivered, action + len(sends), action), candidates)

        after = self.for_each_user(of_user, variables, variables, actions, delivered, draw)
        return self._in_range(after)

    def start_frame(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        def of_user(state: StateDescription, now: Variables, draw: Array) -> Variables:
            return _sample(state.frame_start, now, as_fraction(draw))

        return self._in_range(self.for_each_user(of_user, variables, variables, draw))

    def _in_range(self, variables: Variables) -> Variables:
        """Tables are read at these values unchecked, and a run goes on a little after a fault."""
        axes = self.program.axes
        return variables | {
            axis.name: variables[axis.name].clip(axis.first, axis.last) for axis in axes
        }


def of_action(action: Int[Array, "..."], by_action: Sequence[PyTree]) -> PyTree:
    """Return `by_action[action]`. On vectors, selects are quicker than a lookup."""
    chosen = by_action[0]
    for number, candidate in enumerate(by_action[1:], 1):
        is_chosen = action == number
        chosen = jax.tree.map(
            lambda new, old, mask=is_chosen: jnp.where(mask, new, old), candidate, chosen
        )
    return chosen


def _with_short_vectors_split(outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
    """Yield the outcomes of a short vector one by one, which spares `_sample` a lookup."""
    for outcome in outcomes:
        if outcome.probability.ndim and len(outcome.probability) <= _MAX_SPLIT_OUTCOMES:
            for entry in range(len(outcome.probability)):
                yield jax.tree.map(operator.itemgetter(entry), outcome)
        else:
            yield outcome


def _sample(outcomes: Sequence[Outcome], now: Variables, fraction: Float[Array, ""]) -> Variables:
    """Return the outcome that a uniform `fraction` falls on, by inverse transform sampling.

    That is the last outcome which can happen and starts at or below the fraction. So rounding in
    the sum of the probabilities never chooses an impossible one.
    """
    chosen: Variables | None = None
    below = jnp.zeros((), fraction.dtype)
    for probability, changes in _with_short_vectors_split(outcomes):
        if probability.ndim:
            starts = below + probability.cumsum() - probability
            reached = (fraction >= starts) & (probability > 0)
            last = jnp.where(reached, jnp.arange(len(reached), dtype=jnp.int32), 0).max()
            changes = {name: values[last] for name, values in changes.items()}
            is_reached = reached.any()
        else:
            is_reached = (fraction >= below) & (probability > 0)
        after = now | {name: value.astype(jnp.int32) for name, value in changes.items()}
        if chosen is not None:
            after = {name: jnp.where(is_reached, after[name], chosen[name]) for name in now}
        chosen, below = after, below + probability.sum().astype(fraction.dtype)
    assert chosen is not None
    return chosen
