"""Make a Gymnasium environment."""

from typing import Any

from aoi_jax.api.arguments import one_system, whole_number
from aoi_jax.config import limits
from aoi_jax.errors import InputError
from aoi_jax.sweep.loading import ConfigLike, read_sweep


def make_env(config: ConfigLike, *, num_envs: int | None = None) -> Any:
    """Make an environment in which an agent picks the users. It needs the `rl` extra.

    Args:
        config: One system. An episode is cut off after its `slots`.
        num_envs: If given, so many replicas step together, under one `vmap`.

    Returns:
        A `gymnasium.Env`, or with `num_envs` a `gymnasium.vector.VectorEnv`.

    Raises:
        InputError: If the config cannot be used, or Gymnasium is missing.

    >>> env = make_env("fig2")
    >>> observation, info = env.reset(seed=0)
    >>> env.users, info["action_mask"].tolist()
    (['video', 'sensor'], [1, 1, 1])
    """
    scenario, system = one_system(read_sweep(config))
    try:
        from aoi_jax.simulation import environments
    except ModuleNotFoundError as error:
        mend = "From a checkout: pip install '.[rl]'"
        raise InputError(f"make_env: needs {error.name}, from the rl extra. {mend}") from None
    if num_envs is None:
        return environments.Single(scenario, system)
    return environments.Vector(
        scenario, system, whole_number("num_envs", num_envs, 1, limits.REPLICAS)
    )
