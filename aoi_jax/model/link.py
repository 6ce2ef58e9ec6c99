"""A channel as the scheduler meets it: from the state seen, to a result and the next state."""

from collections.abc import Sequence
from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer, Shaped, UInt

from aoi_jax.config.schema.channels import Channel
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray, Categorical, stack_padded


class Link(PytreeDataclass):
    """The links of some users. Arrays lead with an axis of users.

    An outcome is a pair: whether a transmission would succeed, and the state seen next. Outcomes
    and first states are listed best first, so a low draw is a lucky one on every link.
    """

    outcomes: tuple[tuple[bool, int], ...] = field(metadata={"static": True})
    law: Categorical  # by the state seen, over the outcomes
    start: Categorical  # over the states from the last to the first; stationary

    @classmethod
    def build(cls, channels: Sequence[Channel], sees_current: bool = False) -> Self:
        tables = [_outcome_table(channel, sees_current) for channel in channels]
        outcomes = sorted({outcome for table in tables for outcome in table}, reverse=True)
        never = np.zeros(1)
        mass = [stack_padded([own.get(each, never) for each in outcomes]).T for own in tables]
        start = stack_padded([channel.stationary() for channel in channels])[:, ::-1]
        return cls(tuple(outcomes), Categorical.of(stack_padded(mass)), Categorical.of(start))

    @property
    def states(self) -> int:
        return 1 + max(state for _, state in self.outcomes)

    def first_state(self, draw: UInt[AnyArray, "..."]) -> Integer[AnyArray, "..."]:
        return (draw[..., None] < self.start.thresholds).sum(axis=-1).astype(np.int32)

    def step(
        self, seen: Integer[Array, " users"], draw: UInt[Array, " users"]
    ) -> tuple[Bool[Array, " users"], Integer[Array, " users"]]:
        """The outcome that a draw chooses."""
        success, state = jnp.asarray(self.outcomes[0][0]), jnp.full_like(seen, self.outcomes[0][1])
        for number, (succeeds, following) in enumerate(self.outcomes[1:]):
            reached = draw >= at_state(self.law.thresholds[..., number].T, seen)
            success = jnp.where(reached, succeeds, success)
            state = jnp.where(reached, following, state)
        return success, state

    def success(self) -> Float[AnyArray, "states users"]:
        """The chance that a transmission succeeds, by the state seen."""
        return self.law.mass[..., : sum(succeeds for succeeds, _ in self.outcomes)].sum(axis=-1).T

    def transition(self) -> Float[AnyArray, "users states states"]:
        """The chance of each state seen next, by the state seen."""
        leads_to = np.eye(self.states, dtype=bool)[[state for _, state in self.outcomes]]
        return (self.law.mass[..., None] * leads_to).sum(axis=-2)

    def matrix(self, states: int, successes_only: bool) -> Float[np.ndarray, "..."]:
        """`transition` on the host, for one user or several. With 1 state, it forgets its own."""
        matrix = np.zeros((*self.law.mass.shape[:-2], states, states))
        for number, (succeeds, state) in enumerate(self.outcomes):
            if succeeds or not successes_only:
                matrix[..., state % states] += self.law.mass[..., :states, number]
        return matrix


def at_state(by_state: Shaped[AnyArray, " states *rest"], seen: Integer[AnyArray, "..."]) -> Array:
    """`by_state[seen]` for each user. Selects fuse with their neighbours, as a gather would not."""
    chosen = jnp.asarray(by_state[0])
    for state in range(1, len(by_state)):
        chosen = jnp.where(seen == state, by_state[state], chosen)
    return chosen


def _outcome_table(
    channel: Channel, sees_current: bool
) -> dict[tuple[bool, int], Float[np.ndarray, " states"]]:
    """The chance of each outcome, by the state seen: that of this slot, or of the previous one."""
    into, given = list(enumerate(channel.matrix().T)), channel.success_by_state()
    if given is None and not sees_current:
        return {(state > 0, state): chance for state, chance in into}
    success = np.sign(np.arange(len(into))) if given is None else np.array(given)
    return {
        (succeeds, state): chance * (met if succeeds else 1 - met)
        for state, chance in into
        for met in [success if sees_current else success[state]]
        for succeeds in (True, False)
    }
