"""Policies whose behaviour hides in a global, a file or a parent class.

Each gives the AoI user the priority `lean * age`, so `Leans` tells what it should compute.
"""

import functools

import jax
import numpy as np
from jax import lax

import aoi_jax
from aoi_jax import Policy, Priorities
from aoi_jax.policies.greedy import Greedy
from aoi_jax.policies.psdpp import PsDPP
from tests.systems import small

LEAN = 1.0
KEPT = {}
TABLE = np.ones(1, np.float32)


class Leans(Policy):
    lean: float

    def step(self, system, seen, memory):
        return Priorities(self.lean * seen.age, seen.backlog), memory


@functools.cache
def _ages(lean):
    return aoi_jax.run(small(), policies=[Leans(float(lean))])["aoi"].values.ravel()


def assert_leans(results, lean):
    """Leans that are powers of 2 round alike however they are multiplied."""
    np.testing.assert_array_equal(results["aoi"].values.ravel(), _ages(lean))
    assert (_ages(lean) != _ages(2 * lean)).any()


def leaning(age):
    return LEAN * age


jitted_leaning = jax.jit(leaning)
from_the_table = jax.jit(lambda age: TABLE * age)


class ReadsGlobal(Policy):
    def step(self, system, seen, memory):
        return Priorities(leaning(seen.age), seen.backlog), memory


class ChildOfPsDPP(PsDPP):
    step = ReadsGlobal.step


class InABranch(Policy):
    def step(self, system, seen, memory):
        return Priorities(
            lax.cond(seen.frame < 9, leaning, leaning, seen.age), seen.backlog
        ), memory


class InAJittedHelper(Policy):
    def step(self, system, seen, memory):
        return Priorities(jitted_leaning(seen.age), seen.backlog), memory


class PreparesWithAJittedHelper(Leans):
    lean: float = 0.0

    def prepare(self, system):
        return Leans(float(jitted_leaning(1)))


# These lean by V.


class ChildOfGreedy(Greedy):
    """Its parent ignores V."""

    def step(self, system, seen, memory):
        return Priorities(system.V * seen.age, seen.backlog), memory


class KeepsAGlobal(Policy):
    def prepare(self, system):
        KEPT["lean"] = float(system.V)
        return self

    def step(self, system, seen, memory):
        return Priorities(KEPT["lean"] * seen.age, seen.backlog), memory


class OverwritesAnArray(Policy):
    def prepare(self, system):
        TABLE[:] = system.V
        return self

    def step(self, system, seen, memory):
        return Priorities(TABLE * seen.age, seen.backlog), memory


class OverwritesAHelpersArray(OverwritesAnArray):
    def step(self, system, seen, memory):
        return Priorities(from_the_table(seen.age), seen.backlog), memory


class OverwritesItsField(Leans):
    lean: float = 0.0

    def prepare(self, system):
        TABLE[:] = system.V
        return Leans(TABLE)
