"""The keys of an entry of `users`."""

import functools
import json
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    SerializeAsAny,
    TypeAdapter,
    ValidationError,
    model_serializer,
    model_validator,
)

from aoi_jax.config import limits
from aoi_jax.config.schema import distributions, own_models
from aoi_jax.config.schema.channels import Bernoulli, Channel, read_channel
from aoi_jax.config.schema.costs import Cost
from aoi_jax.config.schema.model_keys import Battery, ChainAction, Power, Tracks, check_chain
from aoi_jax.config.schema.options import option_names
from aoi_jax.config.schema.populations import SPREAD_KEYS, values_by_user, varies_by_user
from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import (
    BadKey,
    Name,
    Number,
    Probability,
    UnknownKey,
    WholeNumber,
    explain,
    keyword,
    non_empty_list,
    one_of,
    refuse_unknown,
    shortened,
    suggest,
)

# A target may equal the mean number of arrivals, and that mean has a relative rounding error.
TARGET_TOLERANCE = 1e-12
# These are the keys of a user in the basic model.
_BASIC_KEYS = {"channel", "count", "kind", "weight", "packets", "target"}

# Each of these replaces the model of an AoI user's updates, so a user has at most one.
_UPDATE_MODELS = ("period", "harq", "size", "tracks")
# These are the keys of `docs/user-models.md` that an AoI or deadline user can have.
_MODEL_KEYS = {*_UPDATE_MODELS, "powers", "battery", "aoi_limit"}

UserCount = Annotated[WholeNumber, Field(ge=0, le=limits.MAX_USERS)]
Weight = Annotated[Number, Field(ge=0, le=limits.MAX_COEFFICIENT)]
Slots = Annotated[WholeNumber, Field(ge=1, le=limits.MAX_VARIABLE)]
Offset = Annotated[WholeNumber, Field(ge=0, le=limits.MAX_VARIABLE)]
Powers = Annotated[tuple[Power, ...], non_empty_list("[{energy: 1, success: 0.5}]", "mappings")]
AnyChannel = Annotated[SerializeAsAny[Channel], BeforeValidator(read_channel)]


def _without_unless_given(key: str, user: Section, keys: dict[str, Any]) -> dict[str, Any]:
    """Return a user's keys as they are written out, without one that is left at its default."""
    return {name: keys[name] for name in keys if name != key or key in user.model_fields_set}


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
    powers: Powers | None = None
    battery: Battery | None = None

    def has_model_keys(self) -> bool:
        has_model_key = any(getattr(self, key, None) is not None for key in _MODEL_KEYS)
        return has_model_key or self.kind not in ("aoi", "deadline")

    def features(self) -> tuple[str, ...]:
        """Return the names of what this user has and the basic model lacks."""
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
    buffer: Annotated[str, one_of("latest", "none", "fifo")] = "latest"
    cost: Cost = "linear"
    target: Annotated[Number, Field(ge=0)] | None = None  # the least deliveries a frame, on average
    aoi_limit: Annotated[Number, Field(ge=0)] | None = None  # on the mean cost, before the weight
    period: Slots | None = None
    offset: Offset | None = None
    harq: Annotated[tuple[Probability, ...], non_empty_list("[0.5, 0.8, 0.95]")] | None = None
    size: Slots | None = None
    tracks: Tracks | None = None

    @model_validator(mode="after")
    def _check_update_model(self) -> Self:
        first, *others = [key for key in _UPDATE_MODELS if getattr(self, key) is not None] or [""]
        if others:
            fix = f"Keep only one of: {', '.join(_UPDATE_MODELS)}."
            raise BadKey(others[0], f"does not go with '{first}'. {fix}")
        if first not in ("", "period") and (self.arrival < 1 or self.buffer != "latest"):
            key = "arrival" if self.arrival < 1 else "buffer"
            problem = f"does not go with '{first}', whose updates are sampled at will."
            raise BadKey(key, f"{problem} Remove one of the two.")
        if first == "period" and self.buffer == "fifo":
            raise BadKey("buffer", "fifo does not go with 'period'. Remove one of the two.")
        if self.offset is not None and self.period is None:
            raise BadKey("offset", "needs a period. Add for example 'period: 5', or remove offset.")
        if len(self.harq or ()) > limits.MAX_HARQ_TRIES:
            raise BadKey("harq", f"has too many tries. List at most {limits.MAX_HARQ_TRIES}.")
        return self

    def features(self) -> tuple[str, ...]:
        features = list(super().features())
        if self.buffer == "none" and self.arrival == 1:  # Each slot has an update of its own.
            features.remove("buffer")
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

    @model_serializer(mode="wrap")
    def _without_default_weight(self, write_keys: Any) -> Any:
        return _without_unless_given("weight", self, write_keys(self))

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

    @model_validator(mode="after")
    def _check_packets(self) -> Self:
        most_packets = -(-self.deadline // self.period)
        if most_packets > limits.MAX_VARIABLE_BITS:
            raise BadKey(
                "deadline",
                f"lets {most_packets:,} packets wait at once, and the limit is"
                f" {limits.MAX_VARIABLE_BITS}. Lower it to"
                f" {limits.MAX_VARIABLE_BITS * self.period:,}, or raise period.",
            )
        return self

    @model_serializer(mode="wrap")
    def _without_default_target(self, write_keys: Any) -> Any:
        """`users.*.target` passes over a flow without one, also if the config is loaded again."""
        return _without_unless_given("target", self, write_keys(self))


class ChainUser(User):
    """A user that is any finite Markov decision process, given by its matrices."""

    channel: AnyChannel = Field(default_factory=lambda: Bernoulli(p=1))
    weight: Weight = 1.0
    cost: Annotated[tuple[Number, ...], non_empty_list("[0, 1, 6]")]
    start: Annotated[WholeNumber, Field(ge=0)] = 0
    actions: dict[Name, ChainAction]
    target: Annotated[Number, Field(ge=0)] | None = None
    aoi_limit: Number | None = None

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        check_chain(len(self.cost), self.start, self.actions)
        if max(self.weight, 1) * max(map(abs, self.cost)) > limits.MAX_WEIGHTED_COST:
            problem = f"overflows: weighted, it passes {limits.MAX_WEIGHTED_COST:g}."
            raise BadKey("cost", f"{problem} Scale it down.")
        return self


class OwnUser(User):
    """A user of a researcher's own `UserModel` class. The class's fields are further keys."""

    channel: AnyChannel = Field(default_factory=lambda: Bernoulli(p=1))
    weight: Weight = 1.0
    target: Annotated[Number, Field(ge=0)] | None = None
    aoi_limit: Number | None = None

    _model_class: Any = PrivateAttr(None)
    _written_fields: dict[str, Any] = PrivateAttr({})
    _fields: dict[str, Any] = PrivateAttr({})  # as the class's annotations want them

    @classmethod
    def read(cls, written: Mapping[str, Any]) -> Self:
        """Check an entry whose `kind` is the class."""
        model_class = written["kind"]
        fields = {key: written[key] for key in option_names(model_class) if key in written}
        user_keys = {key: value for key, value in written.items() if key not in fields}
        user = cls.model_validate(user_keys | {"kind": model_class.__name__})
        user._model_class, user._written_fields = model_class, fields
        user._fields = own_models.checked_fields(model_class, fields)
        return user

    @property
    def model_class(self) -> Any:
        return self._model_class

    def needs_max_age(self) -> bool:
        """Return whether the class has a field `max_age` that only the config's can fill."""
        is_open = "max_age" in option_names(self.model_class) and "max_age" not in self._fields
        return is_open and not own_models.has_default(self.model_class, "max_age")

    def field_values(self, max_age: int | None) -> dict[str, Any]:
        """Return the arguments of the class, given the config's `max_age` if it has one."""
        if max_age is None or "max_age" not in option_names(self.model_class):
            return dict(self._fields)
        return {"max_age": max_age} | self._fields

    def features(self) -> tuple[str, ...]:
        keys = [key for key in ("budget", "powers", "battery") if getattr(self, key) is not None]
        return f"kind: {self.kind}", *keys, *(f"channel.{key}" for key in self.channel.features())

    @model_serializer(mode="wrap")
    def _with_fields(self, write_keys: Any) -> Any:
        """Write out the entry so that it loads again, with the class as its `kind`."""
        fields = own_models.plain_defaults(self.model_class) | self._written_fields
        return write_keys(self) | {"kind": self.model_class} | fields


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


def standard_kind(written: Any) -> Any:
    """Return a researcher's class as it is, and any other `kind` in its standard spelling."""
    return written if own_models.is_model_class(written) else keyword(written)


def keys_of(kind: Any) -> list[str]:
    """Return the keys that a user of a `standard_kind` may have, or none if it is unknown."""
    if own_models.is_model_class(kind):
        return [*OwnUser.keys(), *option_names(kind)]
    return USER_CLASSES[kind].family_keys() if kind in USER_CLASSES else []


def _read_single_user(entry: Mapping[str, Any]) -> User:
    return USER_CLASSES.get(entry["kind"], OwnUser).read(entry)


def _check_kind(written: Any) -> None:
    if own_models.is_model_class(written):
        if written.__name__ in USER_CLASSES:
            raise BadKey("kind", f"'{written.__name__}' is a built-in kind. Rename your class.")
        own_models.check_field_names(written, OwnUser.keys())
    elif isinstance(written, type):
        fix = f"Write 'class {written.__name__}(aoi_jax.UserModel):'."
        raise BadKey("kind", f"{written.__name__} is not a user model. {fix}")
    elif own_models.is_model_class(type(written)):
        fix = f"Give the class, {type(written).__name__}, and its fields as keys of the user."
        raise BadKey("kind", f"is an instance. {fix}")
    elif keyword(written) not in USER_CLASSES:
        fix = suggest(keyword(written), USER_CLASSES)
        raise BadKey("kind", f"{shortened(written)!r} is not a kind of user. {fix}")


def read_user(entry: Any) -> User | Population:
    """Check one entry of `users`, as the class that its `kind` and its other keys call for."""
    if isinstance(entry, User | Population):
        return entry
    if not isinstance(entry, Mapping):
        raise ValueError("is not a user. Write for example {kind: aoi, channel: {p: 0.8}}.")
    if "kind" not in entry:
        refuse_unknown(entry, User.family_keys())  # `kind` may be there, but misspelt
        raise BadKey("kind", "is missing. Add 'kind: aoi' or 'kind: deadline'.")
    _check_kind(entry["kind"])
    kind = standard_kind(entry["kind"])
    entry = {**entry, "kind": kind}
    if kind not in USER_CLASSES:
        own_models.refuse_unannotated_fields(kind, entry)
    refuse_unknown(entry, keys_of(kind))
    if not varies_by_user(entry, kind):
        return _read_single_user(entry)
    count = _read_count(entry.get("count"))
    # JSON cannot hold a class, nor all that its fields may, and a trace's file may have changed.
    if kind not in USER_CLASSES or _has_trace(entry.get("channel")):
        return _read_population(entry, count)
    return _read_cached_population(json.dumps(entry, default=str), count)


def _has_trace(channel: Any) -> bool:
    """`channel` may also be a list, with one for each user."""
    if isinstance(channel, list | tuple):
        return any(map(_has_trace, channel))
    return isinstance(channel, Mapping) and "trace" in channel


@functools.lru_cache(maxsize=8)
def _read_cached_population(entry_json: str, count: int | None) -> Population:
    """The points of a sweep mostly share their users. A dict cannot be the key of a cache."""
    return _read_population(json.loads(entry_json), count)


def _read_population(entry: dict[str, Any], count: int | None) -> Population:
    """Check each user of a population."""
    user_count = count or 1
    try:
        entries_by_user = values_by_user(entry, user_count, entry["kind"]) or []
    except BadKey:
        _refuse_misspelt_keys(entry)
        raise
    users = []
    for number, user_entry in enumerate(entries_by_user, 1):
        try:
            users.append(_read_single_user(user_entry))
        except (ValidationError, BadKey) as error:
            path, message = (error.path, error) if isinstance(error, BadKey) else explain(error)
            raise BadKey(path, f"{message} (User {number} of {user_count}.)") from None
    return Population(kind=users[0].kind, count=count, written=entry, users=tuple(users))


def _refuse_misspelt_keys(entry: dict[str, Any]) -> None:
    """Report an unknown key anywhere in an entry that could not be expanded.

    The list in `sucess: [0.1, 0.9]` looks like a value for each user, since its key is unknown. A
    message about the length of that list would hide the cause.
    """
    try:
        _read_single_user(entry)
    except BadKey:
        return  # It is about a field of a researcher's class, whose name is known to be right.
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
