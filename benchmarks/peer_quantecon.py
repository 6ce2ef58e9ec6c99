"""One frame's MDP as QuantEcon's sparse `DiscreteDP`, for one video user and some sensors."""

import itertools
from typing import NamedTuple

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse

# The probability of a good slot after a bad one, and after a good one.
GOOD_PROBABILITY = np.array([0.6, 0.9])


class Frame(NamedTuple):
    """The MDP, and two expectations for each state-action pair, from which its rewards follow.

    As in aoi_jax's full grid, a state is the channels (the video's, then the sensors'), the queue
    and the ages. Action 0 serves the video user, and action i the i-th sensor.
    """

    problem: DiscreteDP
    next_ages: np.ndarray  # the expected sum of the ages after the slot
    deliveries: np.ndarray  # the expected number of video packets that the slot delivers

    def priced(self, V: float, Z: float) -> DiscreteDP:
        """Overwrite the MDP's rewards with minus pfDPP's costs for V and Z, and return the MDP."""
        self.problem.R[:] = Z * self.deliveries - V * self.next_ages
        return self.problem


def build(max_age: int, packets: int, sensors: int) -> Frame:
    """Build the transition matrix, which has a row for each allowed state-action pair."""
    users = 1 + sensors
    outcomes = 2**users  # the ways in which the channels can turn out in a slot
    sizes = (2,) * users + (packets + 1,) + (max_age,) * sensors
    queue_axis = users
    state, action = np.divmod(np.arange(np.prod(sizes) * users, dtype=np.int32), users)
    # The video user can be served only if it has a packet.
    allowed = (action > 0) | (np.unravel_index(state, sizes)[queue_axis] > 0)
    state = state[allowed]
    action = action[allowed]
    variables = [axis.astype(np.int16) for axis in np.unravel_index(state, sizes)]
    last_channels = variables[:queue_axis]
    queue = variables[queue_axis]
    age_indices = variables[queue_axis + 1 :]  # An index is one less than the age.

    next_states = np.empty((len(state), outcomes), np.int32)
    probabilities = np.empty((len(state), outcomes))
    next_ages, deliveries = np.zeros((2, len(state)))
    for outcome, channels in enumerate(itertools.product((0, 1), repeat=users)):
        probability = np.prod(
            [
                GOOD_PROBABILITY[last] if is_good else 1 - GOOD_PROBABILITY[last]
                for last, is_good in zip(last_channels, channels, strict=True)
            ],
            axis=0,
        )
        delivered = [(action == user) & bool(channels[user]) for user in range(users)]
        next_age_indices = [
            np.where(updated, 0, np.minimum(age_index + 1, max_age - 1))
            for updated, age_index in zip(delivered[1:], age_indices, strict=True)
        ]
        next_states[:, outcome] = np.ravel_multi_index(
            (*channels, queue - delivered[0], *next_age_indices), sizes
        )
        probabilities[:, outcome] = probability
        next_ages += probability * (sum(next_age_indices) + sensors)
        deliveries += probability * delivered[0]

    row_starts = np.arange(0, next_states.size + 1, outcomes, dtype=np.int32)
    transitions = sparse.csr_matrix(
        (probabilities.ravel(), next_states.ravel(), row_starts), (len(state), np.prod(sizes))
    )
    discount = 1.0
    problem = DiscreteDP(np.zeros(len(state)), transitions, discount, state, action)
    return Frame(problem, next_ages, deliveries)
