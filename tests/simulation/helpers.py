"""What several test files of the simulator share."""

import warnings
from typing import NamedTuple

import jax

import aoi_jax

REFERENCE_FRAMES = 100  # The length of `reference_run`.


def run_and_xla_warnings(settings, **options):
    """Run a sweep, and return its results and its warnings that a policy runs on XLA."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = aoi_jax.run(settings, **options)
    return results, [str(warning.message) for warning in caught if "XLA" in str(warning.message)]


def reference_philox(counter, rounds):
    """Philox-4x32 with the key 0, on Python's integers."""
    a, b, c, d = counter
    for number in range(rounds):
        (high_a, low_a), (high_c, low_c) = (
            divmod(a * 0xD2511F53, 2**32),
            divmod(c * 0xCD9E8D57, 2**32),
        )
        key = number * 0x9E3779B9 % 2**32, number * 0xBB67AE85 % 2**32
        a, b, c, d = high_c ^ b ^ key[0], low_c, high_a ^ d ^ key[1], low_a
    return a, b, c, d


def _reference_draws(model, seed, replica):
    """Return a replica's draws, as `Model.psdpp` takes them.

    The result is a function `uniform(purpose, frame, user)`. The purpose is a slot's number for a
    link's draw, `-1 - slot` for the arrival after that slot, or the name of another draw.
    """
    key = jax.random.key_data(jax.random.fold_in(jax.random.key(seed), replica)).tolist()

    def uniform(purpose, frame, user):
        if isinstance(purpose, str):
            kind, slot = {"packets": 3, "length": 4, "first": 5, "first update": 7}[purpose], 0
        else:
            kind, slot = (0, purpose) if purpose >= 0 else (6, -1 - purpose)
        if user in model.aoi:
            place = 2 + model.aoi.index(user)
        else:  # The frame's length belongs to no user.
            place = 1 - (0 if user is None else model.deadline.index(user))
        block, position = divmod(place, 4)
        counter = frame, key[0], kind << 28 | slot << 14 | block % 2**14, key[1]
        return (reference_philox(counter, 7)[(2, 0, 1, 3)[position]] >> 1) / 2**31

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
