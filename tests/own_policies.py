"""Policies that depend on something besides their fields, such as a global or a parent class.

Tests use them to check that stored rows and compiled code are not reused after that thing changes.
Each gives the AoI user the priority `lean * age`, for some factor `lean`. `Leans` holds that factor
in a plain field, so it gives the results that the others should give.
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

LEAN = 1.0  # Tests change this.
# The policies below write V into these two.
KEPT = {}
TABLE = np.ones(1, np.float32)


class Leans(Policy):
    """The reference policy, which depends only on its field."""

    lean: float

    def step(self, system, seen, memory):
        return Priorities(self.lean * seen.age, seen.backlog), memory


@functools.cache
def _reference_aoi(lean):
    return aoi_jax.run(small(), policies=[Leans(float(lean))])["aoi"].values.ravel()


def assert_leans(results, lean):
    """Assert that `results` have exactly the AoI of `Leans(lean)`, and that the factor matters.

    `lean` should be a power of 2. Multiplying by it is then exact, so all policies round alike.
    """
    np.testing.assert_array_equal(results["aoi"].values.ravel(), _reference_aoi(lean))
    assert (_reference_aoi(lean) != _reference_aoi(2 * lean)).any()


def age_priority(age):
    return LEAN * age


# `jax.jit` remembers the globals that it read in its first call, so these two can go stale.
jitted_age_priority = jax.jit(age_priority)
jitted_table_priority = jax.jit(lambda age: TABLE * age)


class ReadsGlobal(Policy):
    """Reads `LEAN` through a plain function."""

    def step(self, system, seen, memory):
        return Priorities(age_priority(seen.age), seen.backlog), memory


class ChildOfPsDPP(PsDPP):
    """Inherits from a built-in policy, and must not be taken for it."""

    step = ReadsGlobal.step


class InABranch(Policy):
    """Reads `LEAN` inside the branches of `lax.cond`, which JAX traces separately."""

    def step(self, system, seen, memory):
        priority = lax.cond(seen.frame < 9, age_priority, age_priority, seen.age)
        return Priorities(priority, seen.backlog), memory


class InAJittedHelper(Policy):
    """Reads `LEAN` through a jitted function, in `step`."""

    def step(self, system, seen, memory):
        return Priorities(jitted_age_priority(seen.age), seen.backlog), memory


class PreparesWithAJittedHelper(Leans):
    """Reads `LEAN` through a jitted function, in `prepare`."""

    lean: float = 0.0

    def prepare(self, system):
        return Leans(float(jitted_age_priority(1)))


# The policies below use V as the factor, so each point of a sweep over V must behave differently.


class ChildOfGreedy(Greedy):
    """Reads V, although its parent declares that it ignores V."""

    def step(self, system, seen, memory):
        return Priorities(system.V * seen.age, seen.backlog), memory


class KeepsAGlobal(Policy):
    """Passes V from `prepare` to `step` in a global dictionary."""

    def prepare(self, system):
        KEPT["lean"] = float(system.V)
        return self

    def step(self, system, seen, memory):
        return Priorities(KEPT["lean"] * seen.age, seen.backlog), memory


class OverwritesAnArray(Policy):
    """Passes V from `prepare` to `step` in a global array, which every point overwrites."""

    def prepare(self, system):
        TABLE[:] = system.V
        return self

    def step(self, system, seen, memory):
        return Priorities(TABLE * seen.age, seen.backlog), memory


class OverwritesAHelpersArray(OverwritesAnArray):
    """Reads the overwritten array through a jitted function."""

    def step(self, system, seen, memory):
        return Priorities(jitted_table_priority(seen.age), seen.backlog), memory


class OverwritesItsField(Leans):
    """Holds the overwritten array in its field, so all points share one array."""

    lean: float = 0.0

    def prepare(self, system):
        TABLE[:] = system.V
        return Leans(TABLE)
