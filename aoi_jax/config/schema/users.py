"""The keys of a user. A subclass of either kind adds keys, for a new source or constraint."""

import functools
import json
from collections.abc import Mapping
from typing import Annotated, Any, Self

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
from aoi_jax.config.schema.channels import Channel, read_channel
from aoi_jax.config.schema.costs import Cost
from aoi_jax.config.schema.populations import values_by_user, varies
from aoi_jax.config.schema.values import (
    BadKey,
    Number,
    Probability,
    Section,
    UnknownKey,
    WholeNumber,
    explain,
    keyword,
    one_of,
    refuse_unknown,
    suggest,
)

_BASIC_KEYS = {"channel", "count", "kind", "weight", "packets", "target"}
Count = Annotated[WholeNumber, Field(ge=0, le=limits.USERS)]


class User(Section):
    channel: Annotated[SerializeAsAny[Channel], BeforeValidator(read_channel)]
    count: Count | None = None
    kind: str
    budget: Annotated[Number, Field(ge=0, le=limits.SCALE)] | None = None

    def features(self) -> tuple[str, ...]:
        """What this user has that the basic model lacks. A new key counts unless at its default."""
        keys = list(self.model_dump(exclude=_BASIC_KEYS, exclude_defaults=True))
        return *keys, *(f"channel.{key}" for key in self.channel.features())

    def variants(self) -> list[tuple["User", int]]:
        """The entry's distinct users in order, each with how many there are of it."""
        return [(self, 1 if self.count is None else self.count)]


class AoIUser(User):
    weight: Annotated[Number, Field(ge=0, le=limits.SCALE)] = 1.0
    arrival: Probability = 1.0
    buffer: Annotated[str, one_of("latest", "none")] = "latest"
    cost: Cost = "linear"
    target: Annotated[Number, Field(ge=0)] | None = None

    def features(self) -> tuple[str, ...]:
        # With an update in every slot, the buffer plays no part.
        keys = [key for key in super().features() if key != "buffer" or self.arrival < 1]
        return *keys, *["target"] * (self.target is not None), *["weight: 0"] * (self.weight == 0)


class DeadlineUser(User):
    packets: distributions.CountOrDistribution
    target: Annotated[Number, Field(ge=0)]

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        arrivals = float(distributions.mean(distributions.probabilities(self.packets)))
        if arrivals == 0:
            raise BadKey("packets", "is always 0. Give the user at least 1 packet, or remove it.")
        if self.target > arrivals * (1 + 1e-12):
            fault = f"{self.target:g} is more than the {arrivals:g} packets that arrive in a frame."
            raise BadKey("target", f"{fault} Lower target or raise packets.")
        return self


KINDS: dict[str, type[User]] = {"aoi": AoIUser, "deadline": DeadlineUser}


class Population(Section):
    """An entry whose users differ. It is written out as it was given, so `count` can be swept."""

    kind: str
    count: int | None
    given: dict[str, Any]
    users: tuple[Any, ...]

    def variants(self) -> list[tuple[User, int]]:
        return [(user, int(self.count != 0)) for user in self.users]

    @model_serializer
    def _as_given(self) -> dict[str, Any]:
        return self.given


def _refuse_misspelt_keys(given: dict[str, Any]) -> None:
    """A list under a misspelt key would otherwise be taken for one with a value for each user."""
    try:
        KINDS[given["kind"]].read(given)
    except ValidationError as error:
        for fault in error.errors():
            cause = fault.get("ctx", {}).get("error")
            if isinstance(cause, UnknownKey) and cause.path[-1] not in ("from", "to"):
                raise BadKey((*fault["loc"], *cause.path), str(cause)) from None


@functools.lru_cache(8)  # the points of a sweep mostly share their users
def _read_population(text: str, count: int | None) -> Population:
    given, users = json.loads(text), []
    try:
        keys_by_user = values_by_user(given, count or 1) or []
    except BadKey:
        _refuse_misspelt_keys(given)
        raise
    for number, keys in enumerate(keys_by_user, 1):
        try:
            users.append(KINDS[given["kind"]].read(keys))
        except ValidationError as error:
            path, message = explain(error)
            raise BadKey(path, f"{message} (User {number} of {count or 1}.)") from None
    return Population(kind=given["kind"], count=count, given=given, users=tuple(users))


def _read_count(given: Any) -> int | None:
    try:
        return None if given is None else _count_reader().validate_python(given)
    except ValidationError as error:
        raise BadKey("count", explain(error)[1]) from None


@functools.cache
def _count_reader() -> TypeAdapter[int]:
    return TypeAdapter(Count)


def read_user(given: Any) -> User | Population:
    if isinstance(given, User | Population):
        return given
    if not isinstance(given, Mapping):
        raise ValueError("is not a user. Write for example {kind: aoi, channel: {p: 0.8}}.")
    if "kind" not in given:
        refuse_unknown(given, User.family_keys())
        raise BadKey("kind", "is missing. Add 'kind: aoi' or 'kind: deadline'.")
    kind = keyword(given["kind"])
    if kind not in KINDS:
        raise BadKey("kind", f"{given['kind']!r} is not a kind of user. {suggest(kind, KINDS)}")
    given = {**given, "kind": kind}
    refuse_unknown(given, KINDS[kind].family_keys())
    if not varies(given):
        return KINDS[kind].read(given)
    return _read_population(json.dumps(given, default=str), _read_count(given.get("count")))
