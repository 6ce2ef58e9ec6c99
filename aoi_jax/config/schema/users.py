"""The keys of an entry of `users`.

To add keys for a new source or constraint, define a subclass of `AoIUser` or `DeadlineUser`.
"""

import functools
import json
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BeforeValidator,
    Field,
    SerializeAsAny,
    TypeAdapter,
    ValidationError,
    model_serializer,
    model_validator,
)

from aoi_jax.config import limits
from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.channels import Bernoulli, Channel, read_channel
from aoi_jax.config.schema.costs import Cost
from aoi_jax.config.schema.model_keys import Battery, ChainAction, Power, Tracks
from aoi_jax.config.schema.populations import SPREAD_KEYS, values_by_user, varies_by_user
from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import (
    BadKey,
    Number,
    Probability,
    UnknownKey,
    WholeNumber,
    explain,
    keyword,
    non_empty_list,
    one_of,
    refuse_unknown,
    suggest,
)

# A target may equal the mean number of arrivals, and that mean has a relative rounding error.
TARGET_TOLERANCE = 1e-12
# These are the keys of a user in the basic model.
_BASIC_KEYS = {"channel", "count", "kind", "weight", "packets", "target"}

# A user with any of these is described by a `UserModel`, and then so are all users of its system.
_MODEL_KEYS = {"period", "harq", "size", "tracks", "powers", "battery", "aoi_limit"}

UserCount = Annotated[WholeNumber, Field(ge=0, le=limits.MAX_USERS)]
Weight = Annotated[Number, Field(ge=0, le=limits.MAX_COEFFICIENT)]
Slots = Annotated[WholeNumber, Field(ge=1, le=limits.MAX_VARIABLE)]
Offset = Annotated[WholeNumber, Field(ge=0, le=limits.MAX_VARIABLE)]
AnyChannel = Annotated[SerializeAsAny[Channel], BeforeValidator(read_channel)]


class User(Section):
    """The keys that every kind of user has. With `count`, it stands for that many equal users."""

    # Policies and results know two classes of user: those with a cost, and those with packets.
    role: ClassVar[str] = "aoi"

    # `SerializeAsAny` writes out the fields of the channel's subclass, which `Channel` lacks.
    channel: AnyChannel
    count: UserCount | None = None
    kind: str
    # The budget is the most energy a frame, on average. By default a transmission takes 1.
    budget: Annotated[Number, Field(ge=0, le=limits.MAX_COEFFICIENT)] | None = None
    powers: Annotated[tuple[Power, ...], non_empty_list("[{energy: 1, success: 0.5}]")] | None = (
        None
    )
    battery: Battery | None = None

    def needs_model(self) -> bool:
        """Return whether only a `UserModel` can describe this user."""
        has_model_key = any(getattr(self, key, None) is not None for key in _MODEL_KEYS)
        return has_model_key or self.kind not in ("aoi", "deadline")

    def features(self) -> tuple[str, ...]:
        """Return the names of what this user has and the basic model lacks.

        A key that a subclass adds is one of them, unless it is left at its default.
        """
        keys = list(self.model_dump(exclude=_BASIC_KEYS, exclude_defaults=True))
        if self.kind not in ("aoi", "deadline"):
            keys = [f"kind: {self.kind}", *(key for key in keys if key in User.keys())]
        return *keys, *(f"channel.{key}" for key in self.channel.features())

    def distinct_users(self) -> list[tuple["User", int]]:
        """Return the entry's distinct users, here only one, each with its number of copies."""
        return [(self, 1 if self.count is None else self.count)]


class AoIUser(User):
    """A user whose age is to be kept low. `docs/model.md` explains the keys."""

    weight: Weight = 1.0
    arrival: Probability = 1.0  # of a new update in a slot
    buffer: Annotated[str, one_of("latest", "none")] = "latest"
    cost: Cost = "linear"
    target: Annotated[Number, Field(ge=0)] | None = None  # the least deliveries a frame, on average
    aoi_limit: Annotated[Number, Field(ge=0)] | None = None  # on the mean cost, before the weight
    period: Slots | None = None
    offset: Offset | None = None
    harq: Annotated[tuple[Probability, ...], non_empty_list("[0.5, 0.8, 0.95]")] | None = None
    size: Slots | None = None
    tracks: Tracks | None = None

    def features(self) -> tuple[str, ...]:
        # With an update in every slot, the buffer plays no part.
        features = [key for key in super().features() if key != "buffer" or self.arrival < 1]
        # In the basic model, only deadline users have a target, and every weight is positive.
        if self.target is not None:
            features.append("target")
        if self.weight == 0:
            features.append("weight: 0")
        return tuple(features)


class DeadlineUser(User):
    """A user who gets `packets` at the start of each frame, and loses those left at its end."""

    role: ClassVar[str] = "deadline"

    weight: Weight = 1.0  # It counts only under `minimize: drops`.
    packets: distributions.CountOrDistribution
    target: Annotated[Number, Field(ge=0)]  # the least deliveries a frame, on average

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        mean_packets = float(distributions.mean(distributions.probabilities(self.packets)))
        if mean_packets == 0:
            raise BadKey("packets", "is always 0. Give the user at least 1 packet, or remove it.")
        if self.target > mean_packets * (1 + TARGET_TOLERANCE):
            raise BadKey(
                "target",
                f"{self.target:g} is more than the {mean_packets:g} packets that arrive in a frame."
                " Lower target or raise packets.",
            )
        return self


class FlowUser(User):
    """A user whose packets each have `deadline` slots, whatever the frames are."""

    role: ClassVar[str] = "deadline"

    weight: Weight = 1.0  # It counts only under `minimize: drops`.
    period: Slots = 1
    offset: Offset = 0
    arrival: Probability = 1.0
    deadline: Slots
    target: Annotated[Number, Field(ge=0)] = 0.0


class ChainUser(User):
    """A user that is any finite Markov decision process, given by its matrices."""

    channel: AnyChannel = Field(default_factory=lambda: Bernoulli(p=1))
    weight: Weight = 1.0
    cost: Annotated[tuple[Number, ...], non_empty_list("[0, 1, 6]")]
    start: Annotated[WholeNumber, Field(ge=0)] = 0
    actions: dict[str, ChainAction]
    target: Annotated[Number, Field(ge=0)] | None = None
    aoi_limit: Number | None = None


USER_CLASSES: dict[str, type[User]] = {
    "aoi": AoIUser,
    "deadline": DeadlineUser,
    "flow": FlowUser,
    "chain": ChainUser,
}


class Population(Section):
    """An entry whose users differ from each other; see `populations.py`."""

    kind: str
    count: int | None
    written: dict[str, Any]  # the entry with its lists and spreads
    users: tuple[Any, ...]  # a `User` for each; if `count` is 0, one is still made and checked

    @property
    def role(self) -> str:
        return self.users[0].role

    def distinct_users(self) -> list[tuple[User, int]]:
        """Return the entry's users in order, each with its number of copies."""
        copies = 0 if self.count == 0 else 1
        return [(user, copies) for user in self.users]

    @model_serializer
    def _as_written(self) -> dict[str, Any]:
        """Write out the entry and not its users, so that `count` can still be swept."""
        return self.written


def read_user(entry: Any) -> User | Population:
    """Check one entry of `users`, as the class that its `kind` and its other keys call for."""
    if isinstance(entry, User | Population):
        return entry
    if not isinstance(entry, Mapping):
        raise ValueError("is not a user. Write for example {kind: aoi, channel: {p: 0.8}}.")
    if "kind" not in entry:
        refuse_unknown(entry, User.family_keys())  # `kind` may be there, but misspelt
        raise BadKey("kind", "is missing. Add 'kind: aoi' or 'kind: deadline'.")
    kind = keyword(entry["kind"])
    if kind not in USER_CLASSES:
        fix = suggest(kind, USER_CLASSES)
        raise BadKey("kind", f"{entry['kind']!r} is not a kind of user. {fix}")
    entry = {**entry, "kind": kind}
    refuse_unknown(entry, USER_CLASSES[kind].family_keys())
    if kind == "chain" or not varies_by_user(entry):
        return USER_CLASSES[kind].read(entry)
    return _read_population(json.dumps(entry, default=str), _read_count(entry.get("count")))


@functools.lru_cache(maxsize=8)
def _read_population(entry_json: str, count: int | None) -> Population:
    """Check each user of a population.

    The result is cached, because the points of a sweep mostly share their users. The entry comes as
    JSON, because a dict cannot be the key of a cache.
    """
    entry = json.loads(entry_json)
    user_count = count or 1
    try:
        entries_by_user = values_by_user(entry, user_count) or []
    except BadKey:
        _refuse_misspelt_keys(entry)
        raise
    users = []
    for number, user_entry in enumerate(entries_by_user, 1):
        try:
            users.append(USER_CLASSES[entry["kind"]].read(user_entry))
        except ValidationError as error:
            path, message = explain(error)
            raise BadKey(path, f"{message} (User {number} of {user_count}.)") from None
    return Population(kind=entry["kind"], count=count, written=entry, users=tuple(users))


def _refuse_misspelt_keys(entry: dict[str, Any]) -> None:
    """Report an unknown key anywhere in an entry that could not be expanded.

    The list in `sucess: [0.1, 0.9]` looks like a value for each user, since its key is unknown. A
    message about the length of that list would hide the cause.
    """
    try:
        USER_CLASSES[entry["kind"]].read(entry)
    except ValidationError as error:
        for problem in error.errors():
            cause = problem.get("ctx", {}).get("error")
            if isinstance(cause, UnknownKey) and cause.path[-1] not in SPREAD_KEYS:
                raise BadKey((*problem["loc"], *cause.path), str(cause)) from None


def _read_count(written: Any) -> int | None:
    """Check `count` alone, since it is needed before a population's users can be made."""
    if written is None:
        return None
    try:
        return _count_validator().validate_python(written)
    except ValidationError as error:
        _, message = explain(error)
        raise BadKey("count", message) from None


@functools.cache
def _count_validator() -> TypeAdapter[int]:
    return TypeAdapter(UserCount)
