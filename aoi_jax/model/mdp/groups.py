"""Stack the users who share a `ModelProgram` into groups."""

import contextlib
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_jax.config import limits
from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.channels import Channel
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.users import AoIUser, DeadlineUser, OwnUser, User
from aoi_jax.config.schema.values import BadKey, BadUser
from aoi_jax.errors import InputError
from aoi_jax.model.arrays import stack_padded
from aoi_jax.model.constraints import Constraint
from aoi_jax.model.costs import Costs
from aoi_jax.model.link import Link
from aoi_jax.model.mdp.program import ModelProgram, parameters_of, program_of, tracing_once
from aoi_jax.model.mdp.source import ModelSource
from aoi_jax.model.own_model.faults import Limits, Situation
from aoi_jax.model.own_model.guard import mistake
from aoi_jax.model.own_model.reachable import check_reachable_states
from aoi_jax.model.pytrees import stack, take_rows
from aoi_jax.model.replay import trace_of
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.shape import UserShape
from aoi_jax.model.source import Source
from aoi_jax.model.system import Group
from aoi_jax.model.user_model import UserModel, as_pairs
from aoi_jax.model.user_models.from_config import model_and_channel
from aoi_jax.model.user_models.wrapper import innermost
from aoi_jax.storage.source_version import is_built_in


class _IdenticalUsers(NamedTuple):
    config: Any
    model: UserModel
    channel: Channel
    users: range
    first_states: tuple[np.ndarray, np.ndarray]
    needs_watching: bool


@tracing_once()
def build_groups(
    configs: Sequence[tuple[Any, int]], scenario: Scenario
) -> tuple[tuple[Group, ...], tuple[UserShape, ...]]:
    """Return the groups and each user's shape, given each config with its number of users."""
    members: list[UserShape] = []
    alike: dict[tuple[ModelProgram, Hashable], list[_IdenticalUsers]] = defaultdict(list)
    for config, count in configs:
        with _blaming(config, scenario):
            _refuse_outside_parts(config)
            model, channel = model_and_channel(config, scenario)
            program = program_of(model)
            first_states = _first_states(program, model)
            needs_watching = isinstance(config, OwnUser) and not _check_own_model(
                config, program, model, channel, first_states, scenario
            )
        users = range(len(members), len(members) + count)
        alike[program, config.role].append(
            _IdenticalUsers(config, model, channel, users, first_states, needs_watching)
        )
        is_seen = channel.has_memory or scenario.knowledge == "current" or program.reads_channel
        channel_states = len(channel.matrix()) if is_seen else 1
        member = UserShape(program.axes, channel_states, False, config.features(), program.actions)
        members += [member._replace(trace=trace_of(channel))] * count
    groups = (_group(program, variants, scenario) for (program, _), variants in alike.items())
    return tuple(groups), tuple(members)


@contextlib.contextmanager
def _blaming(config: User, scenario: Scenario) -> Iterator[None]:
    """Within this context, make an error point at the entry of `users` that a config is from."""
    try:
        yield
    except (InputError, BadKey) as error:
        name = next(name for name, user, _ in scenario.distinct_users() if user is config)
        text = str(error)
        if isinstance(config, OwnUser):
            fields = config.field_values(scenario.given_max_age()).items()
            numbers = [
                f"{key}={value:.10g}" for key, value in fields if isinstance(value, int | float)
            ]
            text += f" (With {', '.join(numbers)}.)" if numbers else ""
        raise BadUser(("users", name, *getattr(error, "path", ())), text) from None


def _refuse_outside_parts(config: User) -> None:
    """Refuse a user whom a `Source` or `Constraint` from outside the package would apply to."""
    parts: list[Any] = [
        part for part in Constraint.__subclasses__() if getattr(config, part.key, None) is not None
    ]
    if isinstance(config, AoIUser | DeadlineUser):
        parts.append(Source.class_for(config) or Source)
    for part in parts:
        if not is_built_in(part):
            raise InputError(
                f"{part.__name__} applies to this user, and would be ignored in a system that has"
                " user models. Write this user as a UserModel."
            )


def _check_own_model(
    config: OwnUser,
    program: ModelProgram,
    model: UserModel,
    channel: Channel,
    first_states: tuple[np.ndarray, np.ndarray],
    scenario: Scenario,
) -> bool:
    """Raise an `InputError` if a run of this user can meet a mistake in its model.

    Returns:
        Whether every state was searched.
    """
    own_model, actions = innermost(model), len(program.actions)
    if actions > limits.MAX_WAYS_TO_SEND:
        problem = f"the user has {actions} ways to send, and the limit is"
        raise mistake(own_model, "actions", f"{problem} {limits.MAX_WAYS_TO_SEND}. Use fewer.")
    if program.reads_channel and scenario.knowledge == "ack":
        raise InputError(
            f"{config.kind} reads state['channel'], which is not seen under 'knowledge: ack'."
            " Use another knowledge."
        )
    channels = np.flatnonzero(channel.stationary())
    success = Link.build([channel], scenario.knowledge == "current").success()[channels, 0]
    if scenario.access == "random":  # A collision fails a transmission on any channel.
        success = np.minimum(success, 0.5)
    situation = Situation.on_link(program, parameters_of(model), channels, success, _limits(config))
    probabilities, values = first_states
    lengths = np.flatnonzero(distributions.probabilities(scenario.frame_length))
    return check_reachable_states(program, situation, values[probabilities > 0], lengths)


def _limits(config: OwnUser) -> Limits:
    largest_cost = limits.MAX_WEIGHTED_COST / max(config.weight, 1)
    return Limits(np.array(largest_cost), np.array(config.battery is not None))


def _group(program: ModelProgram, variants: Sequence[_IdenticalUsers], scenario: Scenario) -> Group:
    configs = [variant.config for variant in variants]
    weight = np.array([config.weight for config in configs], float)
    parameters = zip(*(parameters_of(variant.model) for variant in variants), strict=True)
    starts = [variant.first_states for variant in variants]
    age_costs = [config.cost if config.kind == "aoi" else "linear" for config in configs]
    needs_watching = any(variant.needs_watching for variant in variants)
    source = ModelSource(
        weight=weight if configs[0].role == "aoi" else None,
        program=program,
        parameters=[np.stack(by_user) for by_user in parameters],
        drop_weight=weight,
        first_values=stack_padded([values for _, values in starts]).astype(np.int32),
        first_choice=Categorical.of(stack_padded([probabilities for probabilities, _ in starts])),
        age_costs=Costs.build(age_costs),
        watched_limits=stack(list(map(_limits, configs))) if needs_watching else None,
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
