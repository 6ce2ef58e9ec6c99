"""Policies of a user's own that several test files run."""

from aoi_jax import Policy, Priorities

MINE = """
import aoi_jax
from {helper} import lift

class Power(aoi_jax.Policy):
    alpha: float = 1.0

    def step(self, system, seen, memory):
        return aoi_jax.Priorities(lift(seen.age, self.alpha), seen.backlog), memory
"""


def policy_file(folder, helper):
    (folder / f"{helper}.py").write_text("def lift(age, alpha):\n    return age**alpha\n")
    (folder / "mine.py").write_text(MINE.format(helper=helper))
    return folder / "mine.py"


class Power(Policy):
    alpha: float = 1.0

    def step(self, system, seen, memory):
        return Priorities(seen.age**self.alpha, seen.backlog), memory


class Persistent(Policy):
    """Tries again after a loss, and else takes the oldest."""

    def step(self, system, seen, memory):
        again = seen.deadline_picked & ~seen.deadline_delivered
        aoi = seen.age + 100 * (seen.aoi_picked & ~seen.aoi_delivered)
        return Priorities(aoi, 100 * again + seen.backlog), memory
