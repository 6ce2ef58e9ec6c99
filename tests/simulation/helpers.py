"""What several test files of the simulator share."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.random import threefry_2x32

import aoi_jax

REFERENCE_FRAMES = 100  # The length of `reference_run`.
_REFERENCE_SLOTS = 8  # Its frames may have up to this many slots.


def run_and_xla_warnings(settings, **options):
    """Run a sweep, and return its results and its warnings that a policy runs on XLA."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = aoi_jax.run(settings, **options)
    return results, [str(warning.message) for warning in caught if "XLA" in str(warning.message)]


def _reference_draws(model, seed, replica):
    """Return a replica's draws, as `Model.psdpp` takes them, computed with JAX's own Threefry.

    The result is a function `uniform(purpose, frame, user)`. The purpose is a slot's number for a
    link's draw, `-1 - slot` for the arrival after that slot, or the name of another draw.
    """
    counters = {slot: slot for slot in range(_REFERENCE_SLOTS)}
    counters |= {"packets": 3 << 24, "length": 4 << 24, "first": 5 << 24, "first update": 7 << 24}
    counters |= {-1 - slot: (6 << 24) + slot for slot in range(_REFERENCE_SLOTS)}
    purposes = list(counters)
    frames = np.arange(REFERENCE_FRAMES, dtype=np.uint32)
    grid = np.stack(np.meshgrid(frames, np.array([*counters.values()], np.uint32), indexing="ij"))
    replica_key = jax.random.fold_in(jax.random.key(seed), replica)
    words = [
        np.asarray(threefry_2x32(jax.random.key_data(jax.random.fold_in(replica_key, pair)), grid))
        for pair in range(len(model.users))
    ]

    def uniform(purpose, frame, user):
        if user in model.aoi:
            pair, word = model.aoi.index(user), 0
        elif user is None:  # The frame's length belongs to no user.
            pair, word = 0, 1
        else:
            pair, word = model.deadline.index(user), 1
        return int(words[pair][word, frame, purposes.index(purpose)] >> 1) / 2**31

    return uniform


class ReferenceSlot(NamedTuple):
    """One slot of the plain-Python model. Users have their numbers in that model."""

    number: int  # Within the frame, from 0.
    variables: list  # For each user: a pair that starts with its age, or else its queue.
    backlogs: dict  # The virtual queues, by ("target" or "budget", user).
    picked: list
    delivered: list


def reference_run(model, V, seed):
    """Run psDPP in the plain-Python model with the draws of replica 0, and return its slots."""
    history = model.psdpp(V, REFERENCE_FRAMES, _reference_draws(model, seed, replica=0))
    return [ReferenceSlot(*slot) for slot in history]
