"""Ask a `UserModel` everything about one state, and put the answers in one fixed form."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from aoi_jax.model.user_model import IDLE, Outcomes, UserModel, as_pairs


class Outcome(NamedTuple):
    """One outcome if its arrays are scalars, and else as many as they are long."""

    probability: Float[Array, "*outcomes"]
    changes: dict[str, Array]  # as the model gave them, so not yet known to be in range


class Result(NamedTuple):
    """What follows an action, once it is known whether a transmission got through."""

    outcomes: list[Outcome]
    drops: Float[Array, ""]
    next_cost: Float[Array, ""]  # the mean cost of the outcomes


class ActionDescription(NamedTuple):
    allowed: Bool[Array, ""]
    success: Float[Array, ""]  # of decoding, if the channel lets the transmission through
    energy: Float[Array, ""]
    deliveries: Float[Array, ""]
    if_not_delivered: Result
    if_delivered: Result


class StateDescription(NamedTuple):
    cost: Float[Array, ""]
    actions: list[ActionDescription]  # idling comes first
    frame_start: list[Outcome]


class WatchedState(Mapping[str, Any]):
    """A state that notes which variables are read, since the solvers can leave out the others."""

    def __init__(self, values: Mapping[str, Any], read: set[str]) -> None:
        self._values, self._read = values, read

    def __getitem__(self, name: str) -> Any:
        self._read.add(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Describer:
    """Describes one state while JAX traces it. Afterwards it knows two facts about the model."""

    def __init__(self, model: UserModel, actions: tuple[str, ...], state: dict[str, Array]) -> None:
        self.variables_read: set[str] = set()
        self.always_decodes = True
        self._model, self._actions = model, actions
        # The default integer type has 64 bits for the solvers, so that `age / 2` has too.
        self._values = {name: value.astype(int) for name, value in state.items()}
        self._state = WatchedState(self._values, self.variables_read)

    def describe(self) -> StateDescription:
        idle_result = self._result(IDLE, delivered=False)
        zero = jnp.zeros((), float)
        idle = ActionDescription(jnp.array(True), zero, zero, zero, idle_result, idle_result)
        return StateDescription(
            cost=self._number("cost", self._state),
            actions=[idle, *map(self._sending, self._actions)],
            frame_start=self._outcomes(self._model.frame_start(self._state)),
        )

    def _number(self, method: str, *arguments: Any) -> Float[Array, ""]:
        return jnp.asarray(getattr(self._model, method)(*arguments), float).reshape(())

    def _sending(self, action: str) -> ActionDescription:
        success = self._model.success(self._state, action)
        self.always_decodes &= isinstance(success, int | float) and success == 1
        return ActionDescription(
            allowed=jnp.asarray(self._model.allowed(self._state, action), bool).reshape(()),
            success=jnp.asarray(success, float).reshape(()),
            energy=self._number("energy", self._state, action),
            deliveries=self._number("deliveries", self._state, action),
            if_not_delivered=self._result(action, delivered=False),
            if_delivered=self._result(action, delivered=True),
        )

    def _result(self, action: str, delivered: bool) -> Result:
        outcomes = self._outcomes(self._model.outcomes(self._state, action, delivered))
        drops = self._number("drops", self._state, action, delivered)
        return Result(
            outcomes, drops, sum(map(self._weighted_cost, outcomes), jnp.zeros((), float))
        )

    def _outcomes(self, given: Outcomes) -> list[Outcome]:
        outcomes = []
        for probability, changes in as_pairs(given):
            arrays = map(jnp.asarray, [probability, *changes.values()])
            probability, *values = jnp.broadcast_arrays(*arrays)
            outcomes.append(
                Outcome(probability.astype(float), dict(zip(changes, values, strict=True)))
            )
        return outcomes

    def _weighted_cost(self, outcome: Outcome) -> Float[Array, ""]:
        def cost_after(changes: dict[str, Array]) -> Float[Array, ""]:
            values = self._values | {name: value.astype(int) for name, value in changes.items()}
            return self._number("cost", WatchedState(values, self.variables_read))

        is_vector = outcome.probability.ndim and outcome.changes
        cost = (jax.vmap(cost_after) if is_vector else cost_after)(outcome.changes)
        # An outcome that cannot happen may lie out of range, where the cost may be NaN.
        return jnp.where(outcome.probability > 0, outcome.probability * cost, 0).sum()
