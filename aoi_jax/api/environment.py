"""`make_env`: a system as a Gymnasium environment, for reinforcement learning."""

from typing import Any

from aoi_jax.api.arguments import checked_whole_number, one_system
from aoi_jax.config import limits
from aoi_jax.errors import InputError
from aoi_jax.sweep.loading import ConfigLike, read_sweep


def make_env(config: ConfigLike, *, num_envs: int | None = None) -> Any:
    """Make a Gymnasium environment in which an agent picks the users to serve in each slot.

    It needs the `rl` extra. The reward is minus the mean of `w cost(A)` over the AoI users after
    the slot, so its long-run average is `-aoi`. With `minimize`, that average is minus the
    objective. Constraints add nothing to it. If users have several ways to send, the agent chooses
    among those too.

    Args:
        config: A config of one system. An episode is truncated after its `slots`.
        num_envs: If given, this many independent copies step together, in one compiled call.

    Returns:
        A `gymnasium.Env`, or with `num_envs` a `gymnasium.vector.VectorEnv`.

    Raises:
        InputError: If the config or `num_envs` cannot be used, or Gymnasium is missing.

    >>> env = make_env("fig2")
    >>> observation, info = env.reset(seed=0)
    >>> env.users, info["action_mask"].tolist()
    (['video', 'sensor'], [1, 1, 1])
    """
    scenario, system = one_system(read_sweep(config))
    try:
        from aoi_jax.simulation import environments
    except ModuleNotFoundError as error:
        fix = "From a checkout: pip install '.[rl]'"
        raise InputError(f"make_env: needs {error.name}, from the rl extra. {fix}") from None
    if num_envs is None:
        return environments.Single(scenario, system)
    num_envs = checked_whole_number("num_envs", num_envs, 1, limits.MAX_REPLICAS)
    return environments.Vector(scenario, system, num_envs)
