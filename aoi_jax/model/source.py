"""The interface of a source of traffic. `sources/at_will.py` is the simplest example."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.errors import InputError
from aoi_jax.model import transitions
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.transitions import Axes, Axis, Draw, Maybe, Shift, Transition, Variables
from aoi_jax.storage.source_version import is_built_in


class Source(PytreeDataclass):
    """The traffic of a group of users: their state variables, and how those change.

    Defining a subclass adds a kind of source. Its fields are arrays whose first axis runs over the
    users. The simulator calls its methods for all these users at once. The DP calls them for one
    user at a time, and the fields then lack that axis.

    A deadline user's source must have a state variable `queue`. An AoI user's must have one named
    `age`, which grows by 1, up to `max_age`, in every slot without a delivery. The tally and the
    bound rely on that, so `check_age` refuses any other source. Write that one as a `UserModel`.

    Attributes:
        weight: The weight of each user's cost. It is None for deadline users.
    """

    weight: Float[AnyArray, "..."] | None

    def __init_subclass__(cls) -> None:
        """Make a source from outside the package check its age whenever it is built."""
        super().__init_subclass__()
        if is_built_in(cls):
            return
        build = cls.build.__func__  # type: ignore[attr-defined]

        def build_and_check(source_class: Any, users: Sequence[Any], scenario: Scenario) -> Any:
            source = build(source_class, users, scenario)
            for axes in {tuple(source_class.axes(user, scenario)) for user in users}:
                source.check_age(axes, scenario.max_age)
            return source

        cls.build = classmethod(build_and_check)  # type: ignore[assignment, method-assign]

    @classmethod
    def describes(cls, user: Any) -> bool:
        """Return whether a user's config asks for this source. Subclasses are asked first."""
        return False

    @classmethod
    def build(cls, users: Sequence[Any], scenario: Scenario) -> Self:
        """Build the source from its users' configs."""
        raise NotImplementedError

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        """Return the name and range of each state variable. Each starts a run at its `first`."""
        raise NotImplementedError

    def after_delivery(self) -> Sequence[Transition]:
        """Return the transitions of a slot in which the user transmits successfully."""
        raise NotImplementedError

    def after_no_delivery(self) -> Sequence[Transition]:
        """Return the transitions of a slot in which the user fails, or is not picked."""
        raise NotImplementedError

    def at_run_start(self) -> Sequence[Transition]:
        """Return the transitions that happen once, before a run's first frame."""
        return []

    def at_frame_start(self) -> Sequence[Transition]:
        """Return the transitions that happen before each frame's first slot."""
        return []

    def can_send(self, variables: Variables) -> Bool[AnyArray, "..."]:
        """Return whether the user has something to send. By default it always has."""
        return np.True_

    def cost(self, age: AnyArray) -> AnyArray:
        """Return an AoI user's cost in a slot, before its weight. It must not fall with age."""
        return age

    def check_age(self, axes: Sequence[Axis], max_age: int) -> None:
        """Raise an `InputError` unless an AoI user's age rises by exactly 1 until a delivery.

        The transitions are read and not sampled, since a sample could miss a rare one.
        """
        if self.weight is None:
            return
        by_name = {axis.name: axis for axis in axes}
        users = len(self.weight)
        in_a_slot = _changes_of_age(self.after_no_delivery(), by_name, users)
        rises_by_one = [(type(change), change) for change in in_a_slot] == [(Shift, ("age", 1))]
        at_starts = [*self.at_run_start(), *self.at_frame_start()]
        replaced = [
            method
            for method in ("first_variables", "start_frame", "advance")
            if getattr(type(self), method) is not getattr(Source, method)
        ]
        if "age" not in by_name or by_name["age"][1:3] != (1, max_age):
            problem = "axes has no 'age' from 1 to max_age"
        elif not rises_by_one:
            problem = "after_no_delivery does not change the age by Shift('age', 1) alone"
        elif _changes_of_age(at_starts, by_name, users):
            problem = "at_run_start or at_frame_start changes the age"
        elif replaced:
            problem = f"{replaced[0]} replaces the transitions that the solvers read"
        else:
            return
        raise InputError(
            f"{type(self).__name__}.{problem}. A Source's age must rise by exactly 1 in each slot"
            " without a delivery. Write this user as an aoi_jax.UserModel, which has no such limit."
        )

    def first_variables(self, axes: Axes, draw: Draw) -> Variables:
        """Return the state variables before a run's first frame. The draws may be a batch's."""
        first = {name: np.full(draw.shape, axis.first, np.int32) for name, axis in axes.items()}
        return transitions.apply(self.at_run_start(), first, axes, draw)

    def start_frame(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        """Return the state variables in a frame's first slot."""
        return transitions.apply(self.at_frame_start(), variables, axes, draw)

    def advance(
        self,
        variables: Variables,
        axes: Axes,
        delivered: Bool[Array, " users"],
        draw: Draw,
    ) -> Variables:
        """Return the state variables one slot later."""
        # Compiled code cannot branch for each user, so both cases are computed for all users.
        if_delivered = transitions.apply(self.after_delivery(), variables, axes, draw)
        otherwise = transitions.apply(self.after_no_delivery(), variables, axes, draw)
        return variables | {
            name: jnp.where(delivered, if_delivered[name], otherwise[name]) for name in axes
        }

    @classmethod
    def class_for(cls, user: Any) -> "type[Source] | None":
        """Return the most derived class that `describes` a user's config, or None if none does."""
        for subclass in cls.__subclasses__():
            if source_class := subclass.class_for(user):
                return source_class
        return cls if cls.describes(user) else None


def _changes_of_age(changes: Sequence[Transition], axes: Axes, users: int) -> list[Transition]:
    """Return those of some transitions that set the variable `age`."""

    def sets_age(change: Transition) -> bool:
        if isinstance(change, Maybe):
            return any(map(sets_age, change.transitions))
        if is_built_in(type(change)):
            return change.axis == "age"  # type: ignore[attr-defined]
        first = {name: np.full(users, axis.first, np.int32) for name, axis in axes.items()}
        return "age" in change.apply(first, axes, np.zeros(users, np.uint32))

    return [change for change in changes if sets_age(change)]
