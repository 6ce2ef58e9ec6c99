"""A system's distinct users, each as a decision problem of its own: an arm."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.model.source import Source
from aoi_jax.model.system import Group, System, take_rows
from aoi_jax.model.transitions import Axis, GridAxes, GridAxis

_NUMBERS_AT_ONCE = 2**11  # in one step of a sweep; they should stay in a core's cache
_LONG_BUFFER = 32  # such an arm goes alone, since its own waits fill the vector units
_WORK_FOR_WAITS, _FEWEST_WAITS, _RARE_WAIT = 5e7, 16, 1e-6


class Arms(PytreeDataclass):
    """Arms of one source. Arrays end with an axis of arms.

    Values lead with the slots left less 1, and the link's state. Then come `axes`.
    """

    axes: tuple[Axis, ...] = dataclasses.field(metadata={"static": True})
    source: Source
    moved: Float[AnyArray, "states states arms"]  # the chance of each state seen next
    won: Float[AnyArray, "states states arms"]  # the same, together with a success
    law: Float[AnyArray, "states arms"]  # stationary

    @property
    def count(self) -> int:
        return self.law.shape[1]

    @property
    def has_ages(self) -> bool:
        return self.source.weight is not None

    @property
    def grid(self) -> GridAxes:
        placed = enumerate(self.axes, -len(self.axes) - 1)
        return {own.name: GridAxis(own, place, own.last - own.first + 1) for place, own in placed}

    @property
    def youngest(self) -> int:
        """How many ages a delivery can lead to."""
        return max([1, *(axis.last for axis in self.axes[1:])])

    @property
    def layer(self) -> tuple[int, ...]:
        """The sizes of the states of one age, or of one slot of a deadline user."""
        sizes = [1 if name == "age" else own.size for name, own in self.grid.items()]
        return len(self.law), *sizes

    def work(self, phases: int) -> int:
        """To linearise all arms once, if prices differ between so many slots of the frame."""
        rows = phases * len(self.law) * self.youngest
        each = self.axes[0].last * rows * phases * math.prod(self.layer)
        return self.count * each * self.has_ages

    def take(self, arms: np.ndarray) -> Self:
        return jax.tree.map(lambda leaf: leaf[..., arms], self)

    def chunks(self, phases: int) -> list[Int[np.ndarray, " width"]]:
        """The arms' numbers in equal parts, of few different sizes. The last arm is repeated."""
        each = phases**2 * len(self.law) * self.youngest * math.prod(self.layer)
        most = int(np.clip(_NUMBERS_AT_ONCE // each, 8, 256)) if self.has_ages else 256
        most = 1 if self.youngest >= _LONG_BUFFER else most
        width = 1 << min(most.bit_length() - 1, (self.count - 1).bit_length())
        starts = range(0, self.count, width)
        return [np.minimum(start + np.arange(width), self.count - 1) for start in starts]


class Family(NamedTuple):
    """The arms of one group of users."""

    arms: Arms
    users: Int[np.ndarray, " users"]
    arm_of_user: Int[np.ndarray, " users"]


def _axes(system: System, group: Group, distinct: int, states: int) -> tuple[Axis, ...]:
    """Wide enough for all users. A buffer tells only so many waits apart, and takes an older
    update to be as fresh as the last of them. That can only lower the cost."""
    stacked = system.shape.stacked_axes(group.users).values()
    axes = [Axis(own.name, int(np.min(own.first)), int(np.max(own.last))) for own in stacked]
    if len(axes) > 1 and axes[1].last > _FEWEST_WAITS:
        stays = group.source.arrival.mass[:, 0].max()  # type: ignore[attr-defined]
        needed = math.log(_RARE_WAIT) / math.log(min(stays, 1 - 1e-9))
        affordable = math.sqrt(_WORK_FOR_WAITS / (distinct * system.max_age)) / states
        waits = max(_FEWEST_WAITS, 2 ** int(math.log2(max(min(2 * needed, affordable), 1))))
        axes[1] = axes[1]._replace(last=min(axes[1].last, waits))
    return tuple(axes)


def families(system: System, labels: Float[np.ndarray, "users labels"]) -> list[Family]:
    """Users share an arm if their parts are equal, and their `labels` too."""
    found = []
    for group in system.groups:
        users = np.array(group.users)
        leaves = [*jax.tree.leaves((group.source, group.link)), labels[users]]
        numbers = np.hstack([leaf.reshape(len(users), -1) for leaf in leaves])
        _, rows, arm_of_user = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
        source, link = take_rows((group.source, group.link), rows)
        states = max(system.shape.members[user].channel_states for user in group.users)
        matrices = link.matrix(states, False), link.matrix(states, True)
        law = link.start.mass[:, ::-1][:, :states] if states > 1 else np.ones((len(rows), 1))
        parts = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), (source, *matrices, law))
        arms = Arms(_axes(system, group, len(rows), states), *parts)
        found.append(Family(arms, users, arm_of_user.ravel()))
    return found


def table_entries(shape: Shape) -> int:
    """At most so many states, summed over the AoI users' arms."""
    aoi = shape.members[shape.deadline_users :]
    waits = max(_FEWEST_WAITS, math.isqrt(int(_WORK_FOR_WAITS / max(len(aoi), 1) / shape.max_age)))
    states = max(member.channel_states for member in shape.members)
    sizes = (min(own.axes[-1].last, waits) + 1 if len(own.axes) > 1 else 1 for own in aoi)
    return sum(sizes) * states * shape.max_age


def relaxation_bytes(shape: Shape) -> int:
    """A chunk's sweeps, and the linear program."""
    return (
        16 * min(_NUMBERS_AT_ONCE, 8 * shape.users) * max(shape.max_age, shape.frame_length)
        + 20_000 * shape.users
    )
