"""Put a user's `UserModel` together from its config: a base model, inside any wrappers."""

from typing import Any

import numpy as np

from aoi_jax.config import limits
from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.channels import Bernoulli, Channel
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.users import AoIUser, ChainUser, DeadlineUser, FlowUser, OwnUser, User
from aoi_jax.config.schema.values import BadKey
from aoi_jax.model.costs import Costs
from aoi_jax.model.own_model.guard import Guarded
from aoi_jax.model.pytrees import take_rows
from aoi_jax.model.user_model import IDLE, UserModel
from aoi_jax.model.user_models.acknowledgements import Acknowledgements, remembered_slots
from aoi_jax.model.user_models.arrival_clock import ArrivalClock
from aoi_jax.model.user_models.battery import Battery
from aoi_jax.model.user_models.chain import Chain, SparseRows
from aoi_jax.model.user_models.flow import Flow
from aoi_jax.model.user_models.frame_packets import FramePackets
from aoi_jax.model.user_models.harq import Harq
from aoi_jax.model.user_models.incorrect_information import IncorrectInformation
from aoi_jax.model.user_models.multi_packet import MultiPacket
from aoi_jax.model.user_models.powers import Powers
from aoi_jax.model.user_models.updates import ArrivingUpdates, FreshUpdates


def model_and_channel(user: User, scenario: Scenario) -> tuple[UserModel, Channel]:
    """Return a user's model, and the channel that is simulated beside it."""
    model = _base_model(user, scenario)
    if user.powers is not None:
        energies = tuple(np.array(power.energy) for power in user.powers)
        model = Powers(model, energies, np.array([power.success for power in user.powers]))
    if user.battery is not None:
        model = Battery(model, user.battery.capacity, np.array(user.battery.harvest))
    if scenario.knowledge == "ack" and user.channel.has_memory:
        (_, p01), (_, p11) = user.channel.matrix()
        slots = remembered_slots(p11, p01)
        if 2 * slots + 1 > limits.MAX_BELIEFS:
            raise BadKey(
                "channel",
                f"changes so slowly that 'knowledge: ack' needs {2 * slots + 1:,} beliefs, and the"
                f" limit is {limits.MAX_BELIEFS:,}. Keep p11 - p01 between -0.9996 and 0.9996.",
            )
        return Acknowledgements.around(model, p11, p01, slots), Bernoulli(p=1)
    return model, user.channel


def _base_model(user: Any, scenario: Scenario) -> UserModel:
    if isinstance(user, AoIUser):
        return _aoi_model(user, scenario.max_age)
    if isinstance(user, DeadlineUser):
        return _frame_packets(user, scenario)
    if isinstance(user, FlowUser):
        return Flow(_clock(user), user.deadline)
    if isinstance(user, ChainUser):
        return _chain(user)
    return _own_model(user, scenario)


def _own_model(user: OwnUser, scenario: Scenario) -> UserModel:
    reserved = {"channel": "the state of the user's channel"}
    if user.battery is not None:
        reserved["battery"] = "the user's key 'battery'"
    if scenario.knowledge == "ack":
        reserved["belief"] = "'knowledge: ack'"
    return Guarded.around(user.model_class, user.field_values(scenario.given_max_age()), reserved)


def _aoi_model(user: AoIUser, max_age: int) -> UserModel:
    costs = take_rows(Costs.build([user.cost]), 0)
    if user.harq is not None:
        return Harq(max_age, costs, np.array(user.harq))
    if user.size is not None:
        return MultiPacket(max_age, costs, user.size)
    if user.tracks is not None:
        stay, other_values = user.tracks.stay, user.tracks.states - 1
        return IncorrectInformation(
            max_age, costs, np.array(stay), np.array((1 - stay) / other_values)
        )
    if user.period is None and user.arrival == 1:
        return FreshUpdates(max_age, costs)
    has_buffer = user.buffer == "latest"
    longest_wait = max_age if has_buffer else 1
    if user.arrival == 1:  # A held update is then replaced within one period.
        longest_wait = min(longest_wait, user.period or 1)
    return ArrivingUpdates(max_age, costs, _clock(user), longest_wait, has_buffer)


def _clock(user: AoIUser | FlowUser) -> ArrivalClock:
    period, offset = user.period or 1, user.offset or 0
    return ArrivalClock(np.array(user.arrival), np.array(offset), period, max(period - 1, offset))


def _frame_packets(user: DeadlineUser, scenario: Scenario) -> FramePackets:
    probabilities = distributions.probabilities(user.packets)
    mean_length = distributions.mean(distributions.probabilities(scenario.frame_length))
    counts = np.flatnonzero(probabilities)
    per_slot = np.array(distributions.mean(probabilities) / mean_length)
    return FramePackets(counts, probabilities[counts], int(counts[-1]), per_slot)


def _chain(user: ChainUser) -> Chain:
    sends = {name: action for name, action in user.actions.items() if name != IDLE}
    return Chain(
        state_costs=np.array(user.cost, float),
        first_state=np.array(user.start),
        names=tuple(sends),
        energies={
            name: np.array(1.0 if action.energy is None else action.energy)
            for name, action in sends.items()
        },
        if_not_delivered={
            name: SparseRows.from_matrix(action.next) for name, action in user.actions.items()
        },
        if_delivered={
            name: SparseRows.from_matrix(action.next_if_delivered or action.next)
            for name, action in sends.items()
        },
    )
