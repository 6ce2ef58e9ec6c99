"""The sizes of user models' arms, which are known without building them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.mdp.program import ModelProgram
from aoi_jax.model.mdp.tables import state_count
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import Group, System
from aoi_jax.model.user_models.flow import Flow
from aoi_jax.model.user_models.wrapper import innermost
from aoi_jax.solvers.bound.conflicts import conflict_labels
from aoi_jax.storage.memo import Memo

# These count every combination of the variables' values, also those that no run reaches.
MAX_ARM_STATES = 250_000
_MAX_ARM_TRANSITIONS = 30_000_000
_MAX_STATES_OF_ALL_ARMS = 5_000_000
# A flow's states are so closely connected that the factors of its equations are nearly dense.
_MAX_PACKETS_OF_A_FLOW = 13

_BYTES_PER_STATE_AND_ACTION = 300  # that every arm keeps
_BYTES_PER_STATE_OF_LARGEST_ARM = 4000  # while it is built or factorised
_outlines = Memo(64)


class Layout(NamedTuple):
    """The axes of the states of a group's arms. States are numbered in row-major order."""

    phases: int  # The index is the slots left in the frame, less 1. It is 1 if frames do nothing.
    channel_states: int
    user_states: int

    @property
    def states(self) -> int:
        return self.phases * self.channel_states * self.user_states


class _Outline(NamedTuple):
    reacts_to_frames: bool
    slot_outcomes: int  # of all actions together, with and without a delivery
    frame_outcomes: int


def _outline(source: Any) -> _Outline:
    """Read the structure of a model's description, without computing any of it."""
    program: ModelProgram = source.program

    def describe(parameters: list[Any]) -> Any:
        names = ["channel", *(axis.name for axis in program.axes)]
        return program.describe(parameters, dict.fromkeys(names, np.int32(0)), np.float32)

    def count(outcomes: list[Any]) -> int:
        return sum(outcome.probability.size for outcome in outcomes)

    def outline() -> _Outline:
        state = jax.eval_shape(describe, [parameter[0] for parameter in source.parameters])
        slot_outcomes = sum(
            count(action.if_delivered.outcomes) + count(action.if_not_delivered.outcomes)
            for action in state.actions
        )
        reacts = any(outcome.changes for outcome in state.frame_start)
        return _Outline(reacts, slot_outcomes, count(state.frame_start))

    return _outlines.get(program, outline)


def layout_of(system: System, group: Group) -> Layout:
    members = [system.shape.members[user] for user in group.users]
    return Layout(
        phases=system.shape.frame_length if _outline(group.source).reacts_to_frames else 1,
        channel_states=max(member.channel_states for member in members),
        user_states=state_count(members[0].axes),
    )


def distinct_users(
    group: Group, labels: Float[np.ndarray, "users labels"]
) -> tuple[Int[np.ndarray, " arms"], Int[np.ndarray, " group"]]:
    """Return a row of the group for each arm, in the users' order, and each user's arm.

    Users share an arm if their sources, links and `labels` are equal.
    """
    users = np.array(group.users)
    arrays = [*jax.tree.leaves((group.source, group.link)), labels[users]]
    parameters = np.hstack([array.reshape(len(users), -1) for array in arrays])
    arm_of: dict[bytes, int] = {}
    arm_of_user = np.array([arm_of.setdefault(row.tobytes(), len(arm_of)) for row in parameters])
    return np.unique(arm_of_user, return_index=True)[1], arm_of_user


def arm_labels(system: System) -> Float[np.ndarray, "users labels"]:
    """Return what users must have in common to share an arm: their bounds and their conflicts."""
    bounds = np.full((system.shape.users, len(system.constraints)), np.inf)
    for kind, constraint in enumerate(system.constraints):
        users = np.array(constraint.users, int)
        bounds[users[users >= 0], kind] = constraint.bound[users >= 0]
    return np.column_stack([bounds, conflict_labels(system.shape)])


def why_too_large(system: System) -> str | None:
    """Say why the arms cannot be solved, or return None. `{0}`, `{1}`, ... stand for users."""
    if not system.shape.has_models:
        return None
    fix = "Lower max_age, or the range of another state variable."
    labels = arm_labels(system)
    all_states = 0
    for group in system.groups:
        layout, outline = layout_of(system, group), _outline(group.source)
        size = f"the MDP of {{{group.users[0]}}} alone has {layout.states:,} states"
        if layout.states > MAX_ARM_STATES:
            return f"{size}, and the relaxation solves at most {MAX_ARM_STATES:,}. {fix}"
        source: Any = group.source
        model = innermost(source.program.example)
        if isinstance(model, Flow) and model.most_packets > _MAX_PACKETS_OF_A_FLOW:
            return (
                f"{size}, and the relaxation solves a flow only if it holds at most"
                f" {_MAX_PACKETS_OF_A_FLOW} packets at once. Lower its deadline."
            )
        in_one_phase = layout.channel_states**2 * layout.user_states * outline.slot_outcomes
        lengths = np.count_nonzero(system.length.mass) if layout.phases > 1 else 1
        transitions = in_one_phase * (layout.phases - 1 + lengths * outline.frame_outcomes)
        if transitions > _MAX_ARM_TRANSITIONS:
            return (
                f"{size} with {transitions:,} transitions, and the relaxation solves at most"
                f" {_MAX_ARM_TRANSITIONS:,} transitions. {fix}"
            )
        all_states += layout.states * len(distinct_users(group, labels)[0])
    if all_states > _MAX_STATES_OF_ALL_ARMS:
        return (
            f"the MDPs of the distinct users have {all_states:,} states together, and the"
            f" relaxation solves at most {_MAX_STATES_OF_ALL_ARMS:,}. {fix}"
        )
    return None


def most_states_and_actions(shape: Shape) -> tuple[int, int]:
    """Bound the states of the largest arm, and the states times actions of all arms together.

    A shape does not say which users are equal, or whether an own model reacts to frames. So this
    assumes the worst of both, up to the sizes that `why_too_large` lets through.
    """
    channel_states = max(member.channel_states for member in shape.members)
    states = []
    for user, member in enumerate(shape.members):
        kinds = {feature for feature in member.features if feature.startswith("kind: ")}
        is_own_model = bool(kinds - {"kind: flow", "kind: chain"})
        has_frame_packets = user < shape.deadline_users and not kinds
        phases = shape.frame_length if is_own_model or has_frame_packets else 1
        states.append(min(phases * channel_states * state_count(member.axes), MAX_ARM_STATES))
    actions = [1 + len(member.actions or ()) for member in shape.members]
    return max(states), min(int(np.dot(states, actions)), _MAX_STATES_OF_ALL_ARMS * max(actions))


def arms_bytes(shape: Shape) -> int:
    """Estimate the memory that the arms and their solutions need."""
    largest_arm, states_and_actions = most_states_and_actions(shape)
    kept = _BYTES_PER_STATE_AND_ACTION * states_and_actions
    return kept + _BYTES_PER_STATE_OF_LARGEST_ARM * largest_arm
