"""Age of incorrect information (AoII), for a source that is a symmetric Markov chain."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.user_model import Outcomes, State
from aoi_jax.model.user_models.aging import Aging


class IncorrectInformation(Aging):
    """`age` is 0 while the receiver knows the source's value, and else grows by 1 in each slot.

    A delivery carries the current value, and then the source moves.
    """

    delivery_resets_age: ClassVar[bool] = False
    stay: Float[AnyArray, ""]  # the probability that the source keeps its value
    switch: Float[AnyArray, ""]  # the probability that it moves to one given other value

    def variables(self) -> dict[str, range]:
        return {"age": range(self.max_age + 1)}

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        is_known = True if delivered else state["age"] == 0
        right_next = jnp.where(is_known, self.stay, self.switch)
        return [(right_next, {"age": 0}), (1 - right_next, {"age": self.capped(state["age"] + 1)})]

    def cost(self, state: State) -> Any:
        age = state["age"]
        return jnp.where(age > 0, super().cost({"age": jnp.maximum(age, 1)}), 0)
