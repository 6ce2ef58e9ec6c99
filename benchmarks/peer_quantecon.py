"""One frame as QuantEcon's sparse `DiscreteDP`, for some sensors and one video user."""

import itertools
from typing import NamedTuple

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse

CHANCE = np.array([0.6, 0.9])  # of a good slot, after a bad one and after a good one


class Frame(NamedTuple):
    """States run over channels (video, sensors), the queue, then ages: the order
    of our full grid."""

    problem: DiscreteDP
    next_ages: np.ndarray
    deliveries: np.ndarray

    def priced(self, V: float, Z: float) -> DiscreteDP:
        self.problem.R[:] = Z * self.deliveries - V * self.next_ages
        return self.problem


def build(max_age: int, packets: int, sensors: int) -> Frame:
    users = 1 + sensors
    sizes = (2,) * users + (packets + 1,) + (max_age,) * sensors
    state, action = np.divmod(np.arange(np.prod(sizes) * users, dtype=np.int32), users)
    allowed = (action > 0) | (np.unravel_index(state, sizes)[users] > 0)
    state, action = state[allowed], action[allowed]
    index = [axis.astype(np.int16) for axis in np.unravel_index(state, sizes)]
    columns, chances = np.empty((len(state), 2**users), np.int32), np.empty((len(state), 2**users))
    next_ages, deliveries = np.zeros((2, len(state)))
    for outcome, good in enumerate(itertools.product((0, 1), repeat=users)):
        chance = np.prod(
            [
                CHANCE[last] if now else 1 - CHANCE[last]
                for last, now in zip(index, good, strict=False)
            ],
            axis=0,
        )
        served = [(action == user) & bool(good[user]) for user in range(users)]
        ages = [
            np.where(hit, 0, np.minimum(age + 1, max_age - 1))
            for hit, age in zip(served[1:], index[users + 1 :], strict=True)
        ]
        columns[:, outcome] = np.ravel_multi_index((*good, index[users] - served[0], *ages), sizes)
        chances[:, outcome] = chance
        next_ages += chance * (sum(ages) + sensors)
        deliveries += chance * served[0]
    starts = np.arange(0, columns.size + 1, 2**users, dtype=np.int32)
    transitions = sparse.csr_matrix(
        (chances.ravel(), columns.ravel(), starts), (len(state), np.prod(sizes))
    )
    return Frame(
        DiscreteDP(np.zeros(len(state)), transitions, 1.0, state, action), next_ages, deliveries
    )
