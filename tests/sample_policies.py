"""Policies such as a user would write, which several test files run."""

from aoi_jax import Policy, Priorities

_POLICY_SOURCE = """
import aoi_jax
from {helper} import lift

class Power(aoi_jax.Policy):
    alpha: float = 1.0

    def step(self, system, seen, memory):
        return aoi_jax.Priorities(lift(seen.age, self.alpha), seen.backlog), memory
"""


def policy_file(folder, helper):
    """Write `mine.py`, which defines `Power` and imports a second file, and return its path.

    `helper` is the module name of the second file.
    """
    (folder / f"{helper}.py").write_text("def lift(age, alpha):\n    return age**alpha\n")
    (folder / "mine.py").write_text(_POLICY_SOURCE.format(helper=helper))
    return folder / "mine.py"


class Power(Policy):
    """Gives an AoI user its age to the power `alpha` as its priority."""

    alpha: float = 1.0

    def step(self, system, seen, memory):
        return Priorities(seen.age**self.alpha, seen.backlog), memory


class Persistent(Policy):
    """Favours a user whose last transmission failed, and otherwise goes by age and backlog."""

    def step(self, system, seen, memory):
        deadline_failed = seen.deadline_picked & ~seen.deadline_delivered
        aoi = seen.age + 100 * (seen.aoi_picked & ~seen.aoi_delivered)
        return Priorities(aoi, 100 * deadline_failed + seen.backlog), memory
