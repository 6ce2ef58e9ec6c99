"""The base of a model that adds something to any other model."""

from collections.abc import Mapping, Sequence
from typing import Any

from aoi_jax.model.user_model import Outcomes, State, UserModel


class Wrapper(UserModel):
    """Behaves as `inner` does, in all that a subclass does not override."""

    inner: UserModel

    def inner_action(self, action: str) -> str:
        """Return the inner model's name for one of this model's actions."""
        return action

    def variables(self) -> Mapping[str, range]:
        return self.inner.variables()

    def start(self) -> Outcomes:
        return self.inner.start()

    def actions(self) -> Sequence[str]:
        return self.inner.actions()

    def allowed(self, state: State, action: str) -> Any:
        return self.inner.allowed(state, self.inner_action(action))

    def success(self, state: State, action: str) -> Any:
        return self.inner.success(state, self.inner_action(action))

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        return self.inner.outcomes(state, self.inner_action(action), delivered)

    def frame_start(self, state: State) -> Outcomes:
        return self.inner.frame_start(state)

    def cost(self, state: State) -> Any:
        return self.inner.cost(state)

    def energy(self, state: State, action: str) -> Any:
        return self.inner.energy(state, self.inner_action(action))

    def deliveries(self, state: State, action: str) -> Any:
        return self.inner.deliveries(state, self.inner_action(action))

    def drops(self, state: State, action: str, delivered: bool) -> Any:
        return self.inner.drops(state, self.inner_action(action), delivered)


def innermost(model: UserModel) -> UserModel:
    """Return the model that any wrappers hold."""
    return innermost(model.inner) if isinstance(model, Wrapper) else model
