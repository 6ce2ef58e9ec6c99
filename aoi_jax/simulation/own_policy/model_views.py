"""`system` and `seen` as a user's policy gets them, if the users have `UserModel`s.

`System` reads arrivals and channels from the sources and links that are simulated. With models,
arrivals are among a model's parameters, and under `knowledge: ack` so is the channel. The classes
here read them from there. A field that has no meaning in a system raises `Unavailable`, so that a
policy never computes with a value that only stands in for it.
"""

import dataclasses
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Bool, Float

from aoi_jax.model.arrays import AnyArray, array_library
from aoi_jax.model.channel_tables import Channels, Links
from aoi_jax.model.mdp.program import parameters_of
from aoi_jax.model.observation import Observation, Unavailable
from aoi_jax.model.system import Group, System
from aoi_jax.model.user_models.acknowledgements import Acknowledgements
from aoi_jax.model.user_models.aging import Aging
from aoi_jax.model.user_models.frame_packets import FramePackets
from aoi_jax.model.user_models.incorrect_information import IncorrectInformation
from aoi_jax.model.user_models.updates import ArrivingUpdates
from aoi_jax.model.user_models.wrapper import innermost

_NO_CHANNEL_STATE = (
    "under `knowledge: ack` no channel's state is seen. Use seen.aoi_success or"
    " seen.deadline_success, which follow from the acknowledgements."
)


def _stacked_model(group: Group) -> Any:
    """Return a group's model, with a row of each of its arrays for each user."""
    source: Any = group.source
    stacked = iter(source.parameters)
    return jax.tree.map(
        lambda leaf: next(stacked) if parameters_of(leaf) else leaf, source.program.example
    )


class SystemOfModels(System):
    """A `System` whose documented fields hold for users with models."""

    def _base_models(self) -> list[Any]:
        return [innermost(_stacked_model(group)) for group in self.groups]

    def _by_aoi_user(self, by_group: list[Any], dtype: Any) -> AnyArray:
        """Gather the AoI users' values, given one value or an array of them for each group."""
        arrays = [
            array_library(values).broadcast_to(values, len(group.users)).astype(dtype)
            for group, values in zip(self.groups, by_group, strict=True)
        ]
        return self.gather_users(self._aoi, arrays, dtype)

    @property
    def arrival(self) -> Float[AnyArray, " aoi"]:
        """The mean number of updates that each AoI user gets in a slot."""
        by_group = [
            model.clock.probability / model.clock.period
            if isinstance(model, ArrivingUpdates)
            else 1.0
            for model in self._base_models()
        ]
        return self._by_aoi_user(by_group, self.V.dtype)

    @property
    def buffered(self) -> Bool[np.ndarray, " aoi"]:
        """Marks the AoI users who wait for updates to arrive, and keep the latest."""
        by_group = [
            isinstance(model, ArrivingUpdates) and model.has_buffer for model in self._base_models()
        ]
        return self._by_aoi_user(by_group, bool)

    def cost(self, age: AnyArray) -> Float[AnyArray, " aoi"]:
        models = self._base_models()
        for group, model in zip(self.groups, models, strict=True):
            if group.users[0] in self._aoi and not isinstance(model, Aging):
                raise Unavailable(
                    "system.cost takes ages, but the cost of a `chain` or of your own model is not"
                    " given by age. Compute it from seen.aoi_variables."
                )
        is_tracked = [isinstance(model, IncorrectInformation) for model in models]
        if not any(is_tracked):
            return super().cost(age)
        library = array_library(age, self.V)
        is_right = self._by_aoi_user(is_tracked, bool) & (age == 0)
        return library.where(is_right, 0, super().cost(library.where(is_right, 1, age)))

    @property
    def packet_distribution(self) -> Float[AnyArray, "deadline counts"]:
        models = {
            index: model
            for index, model in enumerate(self._base_models())
            if self.groups[index].users[0] in self._deadline
        }
        if not models:
            return np.zeros((0, 1))
        if not all(isinstance(model, FramePackets) for model in models.values()):
            raise Unavailable("a flow's packets do not come by frames. Use seen.queue.")
        counts = np.arange(1 + max(model.most_packets for model in models.values()))
        by_group: list[Any] = [None] * len(self.groups)
        for index, model in models.items():
            is_count = model.counts[..., None] == counts
            by_group[index] = (model.probabilities[..., None] * is_count).sum(axis=1)
        return self.gather_users(self._deadline, by_group)

    def _channels(self, users: range) -> Channels:
        if self.knowledge != "ack":
            return super()._channels(users)
        p11, p01 = [], []
        for group in self.groups:
            model = _stacked_model(group)
            if isinstance(model, Acknowledgements):
                # The beliefs are the stationary one, then those after a failure and a delivery.
                after_bad, after_good = model.beliefs[:, 1], model.beliefs[:, 2]
            else:  # The channel has no memory.
                after_bad = after_good = group.link.success()[0]
            p11.append(after_good)
            p01.append(after_bad)
        return Channels(self.gather_users(users, p11), self.gather_users(users, p01))

    def _links(self, users: range) -> Links:
        if self.knowledge == "ack":
            raise Unavailable(
                f"links are indexed by the state that is seen, but {_NO_CHANNEL_STATE}"
            )
        return super()._links(users)


def _refuse_channel_state(seen: Observation) -> NoReturn:
    raise Unavailable(_NO_CHANNEL_STATE)


class _SeenByAcknowledgements(Observation):
    """An `Observation` under `knowledge: ack`."""

    aoi_good = deadline_good = property(_refuse_channel_state)
    aoi_state = deadline_state = property(_refuse_channel_state)


def as_shown(argument: Any) -> Any:
    """Return an argument of a policy's method, in the form that a user's code should get."""
    if isinstance(argument, System) and argument.shape.has_models:
        fields = dataclasses.fields(argument)
        return SystemOfModels(*(getattr(argument, field.name) for field in fields))
    if isinstance(argument, Observation) and argument.system.knowledge == "ack":
        return _SeenByAcknowledgements(*argument)
    return argument
