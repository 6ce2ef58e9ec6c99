"""Power levels: more energy buys a higher probability of decoding."""

from typing import Any

from jaxtyping import Float

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.link import at_state
from aoi_jax.model.user_model import IDLE, State
from aoi_jax.model.user_models.base import Structure, Wrapper


class Powers(Wrapper):
    """Each way to send comes at each power. `again@1` is `again` at the power with index 1."""

    energies: tuple[Float[AnyArray, "..."], ...]  # each a number, or one for each channel state
    successes: Float[AnyArray, " powers"]

    def structure(self) -> Structure:
        failure_is_idling = self.inner.structure().failure_is_idling
        return super().structure()._replace(failure_is_idling=failure_is_idling)

    def actions(self) -> tuple[str, ...]:
        powers = range(len(self.energies))
        return tuple(f"{action}@{power}" for action in self.inner.actions() for power in powers)

    def inner_action(self, action: str) -> str:
        return action if action == IDLE else action.rpartition("@")[0]

    def success(self, state: State, action: str) -> Any:
        return self.successes[_power_of(action)] * super().success(state, action)

    def energy(self, state: State, action: str) -> Any:
        energy = self.energies[_power_of(action)]
        return at_state(energy, state["channel"]) if energy.ndim else energy


def _power_of(action: str) -> int:
    return int(action.rpartition("@")[2])
