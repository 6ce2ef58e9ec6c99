"""Stack the users who share a `ModelProgram` into groups."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_jax.config.schema.channels import Channel
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model.arrays import stack_padded
from aoi_jax.model.costs import Costs
from aoi_jax.model.link import Link
from aoi_jax.model.mdp.program import ModelProgram, parameters_of, program_of, tracing_once
from aoi_jax.model.mdp.source import ModelSource
from aoi_jax.model.pytrees import take_rows
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.shape import UserShape
from aoi_jax.model.system import Group
from aoi_jax.model.user_model import UserModel, as_pairs
from aoi_jax.model.user_models.from_config import model_and_channel


class _IdenticalUsers(NamedTuple):
    config: Any
    model: UserModel
    channel: Channel
    users: range


@tracing_once()
def build_groups(
    configs: Sequence[tuple[Any, int]], scenario: Scenario
) -> tuple[tuple[Group, ...], tuple[UserShape, ...]]:
    """Return the groups and each user's shape, given each config with its number of users."""
    members: list[UserShape] = []
    alike: dict[tuple[ModelProgram, Hashable], list[_IdenticalUsers]] = defaultdict(list)
    for config, count in configs:
        model, channel = model_and_channel(config, scenario)
        program = program_of(model)
        users = range(len(members), len(members) + count)
        alike[program, config.role].append(_IdenticalUsers(config, model, channel, users))
        is_seen = channel.has_memory or scenario.knowledge == "current" or program.reads_channel
        channel_states = len(channel.matrix()) if is_seen else 1
        member = UserShape(program.axes, channel_states, False, config.features(), program.actions)
        members += [member] * count
    groups = (_group(program, variants, scenario) for (program, _), variants in alike.items())
    return tuple(groups), tuple(members)


def _group(program: ModelProgram, variants: Sequence[_IdenticalUsers], scenario: Scenario) -> Group:
    configs = [variant.config for variant in variants]
    weight = np.array([config.weight for config in configs], float)
    parameters = zip(*(parameters_of(variant.model) for variant in variants), strict=True)
    starts = [_first_states(program, variant.model) for variant in variants]
    age_costs = [config.cost if config.kind == "aoi" else "linear" for config in configs]
    source = ModelSource(
        weight=weight if configs[0].role == "aoi" else None,
        program=program,
        parameters=[np.stack(by_user) for by_user in parameters],
        drop_weight=weight,
        first_values=stack_padded([values for _, values in starts]).astype(np.int32),
        first_choice=Categorical.of(stack_padded([probabilities for probabilities, _ in starts])),
        age_costs=Costs.build(age_costs),
    )
    link = Link.build([variant.channel for variant in variants], scenario.knowledge == "current")
    row_of_user = np.array([row for row, variant in enumerate(variants) for _ in variant.users])
    users = tuple(user for variant in variants for user in variant.users)
    return Group(users, *take_rows((source, link), row_of_user))


def _first_states(program: ModelProgram, model: UserModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability of each state that a run can start in, and its variables' values."""
    pairs = as_pairs(model.start())
    probabilities = np.array([probability for probability, _ in pairs], float)
    values = [[changes.get(axis.name, axis.first) for axis in program.axes] for _, changes in pairs]
    return probabilities, np.array(values, int).reshape(len(pairs), len(program.axes))
