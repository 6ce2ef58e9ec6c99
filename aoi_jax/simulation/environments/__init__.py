"""Reinforcement-learning environments, in which an agent picks the users.

Each file builds on the one before it:

| File | Job |
|---|---|
| `rules.py` | What an action means, what the agent observes, and its reward |
| `pure.py` | `pure_reset` and `pure_step`, which keep no state |
| `stateful.py` | Keeps the state, seed and replica of several episodes, and checks actions |
| `interfaces.py` | Offers those as a `gymnasium.Env` or a `gymnasium.vector.VectorEnv` |
"""

from aoi_jax.simulation.environments.interfaces import Single, Vector

__all__ = ["Single", "Vector"]
