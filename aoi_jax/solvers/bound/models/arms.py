"""One user's model and link together, as an MDP in sparse matrices.

A state is (phase, channel state seen, the model's variables). The phase is left out unless the
model's `frame_start` changes something. An arm keeps only the states that a run can reach.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.errors import InputError
from aoi_jax.model.link import Link
from aoi_jax.model.mdp.source import Signals
from aoi_jax.model.mdp.tables import ActionTables, SparseKernel, UserTables, tabulate
from aoi_jax.model.own_model.solver_check import search_in_full
from aoi_jax.model.pytrees import take_rows
from aoi_jax.model.system import System
from aoi_jax.solvers.bound.models.equations import PolicyEquations
from aoi_jax.solvers.bound.models.sizes import Layout, distinct_users, layout_of, why_too_large

# The signals of an arm are those of its model, and then whether it transmits.
SIGNALS = (*Signals._fields, "attempts")
COST, ENERGY, DELIVERIES, DROPS, ATTEMPTS = range(len(SIGNALS))
BySignal = Float[np.ndarray, " signals"]

_HUGE_COST = 1e6
_REFERENCE_HORIZON = 100  # slots
_tabulate = CachedJit(tabulate, static_argnums=(1,), jit=jax.jit)


class Arm(NamedTuple):
    """The MDP of one user. Action 0 is idling.

    Attributes:
        transitions: A sparse array whose row `action * states + state` is the distribution of the
            next state. The row is empty if the action is not allowed.
        signals: The expected signals of a slot.
        allowed: Which actions each state allows.
        start: The distribution of the state in a run's first slot.
        number_in_layout: Each state's number among all the states of its `Layout`.
        equations: What evaluates a policy.
    """

    transitions: Any
    signals: Float[np.ndarray, "actions states signals"]
    allowed: Bool[np.ndarray, "actions states"]
    start: Float[np.ndarray, " states"]
    number_in_layout: Int[np.ndarray, " states"]
    equations: PolicyEquations

    @property
    def states(self) -> int:
        return len(self.start)

    def expected_next(self, values: Float[np.ndarray, " states *rest"]) -> np.ndarray:
        """Return the mean of `values` in the next state, by action and state."""
        return (self.transitions @ values).reshape(-1, *values.shape)

    def signal_units(self) -> BySignal:
        """Return a typical step of each signal, which is never 0.

        For the cost it is the step from the lowest to the next, and for energy the largest amount.
        """
        units = np.ones(len(SIGNALS))
        costs = np.unique(self.signals[0, :, COST])
        units[COST] = (costs[1] - costs[0] if len(costs) > 1 else abs(costs[0])) or 1
        units[ENERGY] = self.signals[..., ENERGY].max() or 1
        return units


class GroupArms(NamedTuple):
    """The arms of one group of users, and which of them stands for each user."""

    layout: Layout
    arms: list[Arm]
    users: Int[np.ndarray, " users"]
    arm_of_user: Int[np.ndarray, " users"]


def _entries(
    kernel: SparseKernel, channel_step: Float[np.ndarray, "channels channels #states"]
) -> list[np.ndarray]:
    """List the probability, row and column of each way in which the channel and the model move."""
    channels, user_states = len(channel_step), kernel.next_state.shape[1]
    first_state = user_states * np.arange(channels)
    # These three have the axes (channel, next channel, state, outcome).
    probability = channel_step[..., None] * kernel.probability[:, None]
    row = first_state[:, None, None, None] + np.arange(user_states)[:, None]
    column = first_state[:, None, None] + kernel.next_state[:, None]
    is_possible = probability > 0
    arrays = np.broadcast_arrays(probability, row, column)
    return [array[is_possible] for array in arrays]


def _matrix(states: int, *entries: list[np.ndarray]) -> Any:
    from scipy import sparse  # slow to import

    probability, row, column = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((probability, (row, column)), (states, states))


def _one_slot(
    cost: np.ndarray, action: ActionTables, transmits: bool, link: Link, layout: Layout
) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return an action's transition matrix, its signals and where it is allowed, in one phase."""
    channel_step = link.matrix(layout.channel_states, successes_only=False)[..., None]
    lets_through = link.matrix(layout.channel_states, successes_only=True)[..., None]
    with_delivery = lets_through * action.success[:, None]
    allowed = action.allowed[:, None]
    matrix = _matrix(
        layout.channel_states * layout.user_states,
        _entries(action.if_delivered, allowed * with_delivery),
        _entries(action.if_not_delivered, allowed * (channel_step - with_delivery)),
    )
    success = with_delivery.sum(axis=1)
    drops = success * action.drops_if_delivered + (1 - success) * action.drops_if_not_delivered
    signals = cost, action.energy, success * action.deliveries, drops, float(transmits)
    by_state = np.stack(np.broadcast_arrays(*signals), axis=-1) * action.allowed[..., None]
    is_allowed = np.broadcast_to(action.allowed, success.shape).ravel()
    return matrix, by_state.reshape(-1, len(SIGNALS)), is_allowed


def _with_frames(slot: Any, frame_start: Any, lengths: np.ndarray) -> Any:
    """Count the phase down in each slot. After phase 0, start a frame and draw its length."""
    from scipy import sparse

    phases = len(lengths)
    if phases == 1:
        return slot @ frame_start
    to_first_phase = sparse.coo_array(lengths[None])
    to_first_phase.resize(phases, phases)
    within_frame = sparse.kron(sparse.eye_array(phases, k=-1), slot, "csr")
    return within_frame + sparse.kron(to_first_phase, slot @ frame_start, "csr")


def _reachable(transitions: Any, start: np.ndarray) -> Int[np.ndarray, " reachable"]:
    """Return the states that some policy can reach, by breadth-first search."""
    from scipy import sparse
    from scipy.sparse import csgraph

    # One more node, the root, leads to every state in which a run can start.
    root, first_states = len(start), np.flatnonzero(start)
    moves = transitions.tocoo()
    origins = np.append(moves.row % root, np.full(len(first_states), root))
    ends = np.append(moves.col, first_states)
    graph = sparse.csr_array((np.ones(len(ends)), (origins, ends)), (root + 1, root + 1))
    return np.sort(csgraph.breadth_first_order(graph, root, return_predecessors=False)[1:])


def _reference_state(
    transitions: Any, cost: np.ndarray, allowed: np.ndarray, start: np.ndarray
) -> int:
    """Return the state whose relative value is 0. As a rule, it is the likeliest first state.

    If a huge cost lay ahead of it, all other values would be huge too, and would lose their digits.
    So with such costs, it is the state with the least cost over the next slots.
    """
    if cost.max() < _HUGE_COST:
        return int(start.argmax())
    to_go = cost
    for _ in range(_REFERENCE_HORIZON):
        by_action = (transitions @ to_go).reshape(allowed.shape)
        to_go = cost + np.where(allowed, by_action, np.inf).min(axis=0)
    return int(to_go.argmin())


def _arm(tables: UserTables, link: Link, layout: Layout, lengths: np.ndarray) -> Arm:
    from scipy import sparse

    channels = layout.channel_states
    by_action = [
        _one_slot(np.asarray(tables.cost), action, number > 0, link, layout)
        for number, action in enumerate(tables.actions)
    ]
    slots, signals, allowed = zip(*by_action, strict=True)
    channel_stays = np.eye(channels)[..., None]
    frame_start = _matrix(slots[0].shape[0], _entries(tables.frame_start, channel_stays))
    lengths = lengths if layout.phases > 1 else np.ones(1)
    transitions = sparse.vstack([_with_frames(slot, frame_start, lengths) for slot in slots], "csr")

    first_channel = link.start.mass[::-1]
    first_channel = np.bincount(np.arange(len(first_channel)) % channels, first_channel, channels)
    before_frame = np.outer(first_channel, tables.first_distribution).ravel()
    start = np.outer(lengths, before_frame @ frame_start).ravel()

    kept = _reachable(transitions, start)
    kept_rows = (layout.states * np.arange(len(slots))[:, None] + kept).ravel()
    within_phase = kept % len(before_frame)
    transitions = transitions[kept_rows][:, kept]
    is_allowed = np.stack(allowed)[:, within_phase]
    signals_by_state = np.stack(signals)[:, within_phase]
    reference = _reference_state(transitions, signals_by_state[0, :, COST], is_allowed, start[kept])
    return Arm(
        transitions=transitions,
        signals=signals_by_state,
        allowed=is_allowed,
        start=start[kept] / start.sum(),
        number_in_layout=kept,
        equations=PolicyEquations.of(transitions, is_allowed, reference),
    )


def build_arms(system: System, labels: Float[np.ndarray, "users labels"]) -> list[GroupArms]:
    """Return each group's arms. Users share one if their sources, links and `labels` are equal.

    It needs float64 to be on.
    """
    if reason := why_too_large(system):
        raise InputError(reason.format(*(f"user {user}" for user in range(system.shape.users))))
    search_in_full(system)
    by_group = []
    for group in system.groups:
        layout = layout_of(system, group)
        rows, arm_of_user = distinct_users(group, labels)
        arms = []
        for row in rows:
            source, link = take_rows((group.source, group.link), row)
            tables = jax.tree.map(np.asarray, _tabulate(source, layout.channel_states))
            arms.append(_arm(tables, link, layout, system.length.mass[1:]))
        by_group.append(GroupArms(layout, arms, np.array(group.users), arm_of_user))
    return by_group
