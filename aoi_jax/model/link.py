"""Links: Markov channels, described from the scheduler's point of view.

The scheduler sees a channel's state in the previous slot or, with `knowledge: current`, in this
one. A link hides that difference. Given the state that is seen, it has a joint distribution of
whether a transmission in this slot succeeds, and of the state that is seen in the next slot.
"""

from collections.abc import Sequence
from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer, Shaped, UInt

from aoi_jax.config.schema.channels import Channel
from aoi_jax.model.arrays import AnyArray, stack_padded
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import Categorical

Outcome = tuple[bool, int]  # Whether a transmission would succeed, and the state that is seen next.


class Link(PytreeDataclass):
    """The links of a group of users. The first axis of each array runs over the users.

    Outcomes and first states are both listed from best to worst, so that a low draw is a lucky one
    on every link. A channel with fewer states than others in its group is padded with zeros.

    Attributes:
        outcomes: The outcomes of all these links: successes first, and then higher states first.
        outcome_distribution: The distribution over `outcomes`, for each user and state seen.
        start: The stationary distribution, in which a run starts. It lists the highest state first.
    """

    outcomes: tuple[Outcome, ...] = field(metadata={"static": True})
    outcome_distribution: Categorical
    start: Categorical

    @classmethod
    def build(cls, channels: Sequence[Channel], sees_current: bool = False) -> Self:
        """Build a link for each channel. `sees_current` is true for `knowledge: current`."""
        tables = [_outcome_probabilities(channel, sees_current) for channel in channels]
        outcomes = sorted({outcome for table in tables for outcome in table}, reverse=True)
        impossible = np.zeros(1)
        mass_by_user = [
            stack_padded([table.get(outcome, impossible) for outcome in outcomes]).T
            for table in tables
        ]
        mass = stack_padded(mass_by_user)
        stationary = stack_padded([channel.stationary() for channel in channels])
        return cls(tuple(outcomes), Categorical.of(mass), Categorical.of(stationary[:, ::-1]))

    @property
    def states(self) -> int:
        """The number of states of the largest channel."""
        return 1 + max(state for _, state in self.outcomes)

    def first_state(self, draw: UInt[AnyArray, "..."]) -> Integer[AnyArray, "..."]:
        """Sample the state that each user sees in a run's first slot."""
        # `start` lists the states in reverse, so this counts the thresholds above the draw.
        return (draw[..., None] < self.start.thresholds).sum(axis=-1).astype(np.int32)

    def step(
        self, seen: Integer[Array, " users"], draw: UInt[Array, " users"]
    ) -> tuple[Bool[Array, " users"], Integer[Array, " users"]]:
        """Sample whether each user's transmission would succeed, and the state seen next."""
        (best_success, best_state), *worse_outcomes = self.outcomes
        success = jnp.asarray(best_success)
        state = jnp.full_like(seen, best_state)
        for index, (succeeds, next_state) in enumerate(worse_outcomes):
            reached = draw >= at_state(self.outcome_distribution.thresholds[..., index].T, seen)
            success = jnp.where(reached, succeeds, success)
            state = jnp.where(reached, next_state, state)
        return success, state

    def success(self) -> Float[AnyArray, "states users"]:
        """Return the probability that a transmission succeeds, for each state that is seen."""
        successful_outcomes = sum(succeeds for succeeds, _ in self.outcomes)
        return self.outcome_distribution.mass[..., :successful_outcomes].sum(axis=-1).T

    def transition(self) -> Float[AnyArray, "users states states"]:
        """Return each user's transition matrix, from the state seen now to the one seen next."""
        next_states = [state for _, state in self.outcomes]
        outcome_leads_to = np.eye(self.states, dtype=bool)[next_states]
        return (self.outcome_distribution.mass[..., None] * outcome_leads_to).sum(axis=-2)

    def stationary(self, states: int) -> Float[AnyArray, "*users states"]:
        """Return the long-run share of each state. As in `matrix`, 1 state stands for all."""
        by_state = self.start.mass[..., ::-1]  # `start` lists the states in reverse.
        return by_state[..., :states] if states > 1 else 0 * by_state[..., :1] + 1

    def matrix(self, states: int, successes_only: bool) -> Float[np.ndarray, "..."]:
        """Return the transition matrix with NumPy, for one user's link or for a group's.

        Args:
            states: The size of the matrix. A size of 1 merges all next states into one, which
                suits a channel whose state tells the scheduler nothing.
            successes_only: If true, an entry is the joint probability of that transition and of a
                successful transmission.
        """
        matrix = np.zeros((*self.outcome_distribution.mass.shape[:-2], states, states))
        for index, (succeeds, next_state) in enumerate(self.outcomes):
            if succeeds or not successes_only:
                matrix[..., next_state % states] += self.outcome_distribution.mass[
                    ..., :states, index
                ]
        return matrix


def at_state(by_state: Shaped[AnyArray, " states *rest"], seen: Integer[AnyArray, "..."]) -> Array:
    """Return `by_state[seen[user], user]` for each user.

    This uses a chain of `where`, which the compiler can merge with the operations around it. It
    could not do that with an indexing operation.
    """
    selected = jnp.asarray(by_state[0])
    for state in range(1, len(by_state)):
        selected = jnp.where(seen == state, by_state[state], selected)
    return selected


def _outcome_probabilities(
    channel: Channel, sees_current: bool
) -> dict[Outcome, Float[np.ndarray, " states"]]:
    """Return the probability of each outcome, as an array over the state that is seen."""
    columns = channel.matrix().T  # `columns[j][i]` is the probability of state j after state i.
    success_by_state = channel.success_by_state()
    if success_by_state is None:
        # A transmission fails in state 0, and succeeds in all others.
        if not sees_current:
            return {(state > 0, state): column for state, column in enumerate(columns)}
        success = np.sign(np.arange(len(columns)))
    else:
        success = np.array(success_by_state)
    probabilities = {}
    for next_state, column in enumerate(columns):
        # This slot's state decides the transmission. It is the one that is seen now if the
        # scheduler sees the current state, and otherwise the one that is seen next.
        success_probability = success if sees_current else success[next_state]
        probabilities[True, next_state] = column * success_probability
        probabilities[False, next_state] = column * (1 - success_probability)
    return probabilities
