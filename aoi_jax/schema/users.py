"""The keys of a user. A subclass of either kind adds keys, for a new source or constraint."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from aoi_jax import limits
from aoi_jax.schema import laws
from aoi_jax.schema.channels import Bernoulli, Channel, GilbertElliott, read_channel
from aoi_jax.schema.values import (
    BadKey,
    Number,
    Section,
    WholeNumber,
    keyword,
    refuse_unknown,
    suggest,
)

_BASIC_KEYS = {"channel", "count", "kind", "weight", "packets", "target"}


class User(Section):
    channel: Annotated[SerializeAsAny[Channel], BeforeValidator(read_channel)]
    count: Annotated[WholeNumber, Field(ge=0, le=limits.USERS)] | None = None
    kind: str

    def extensions(self) -> tuple[str, ...]:
        """What this user has that the basic model lacks. A new key counts unless at its default."""
        keys = list(self.model_dump(exclude=_BASIC_KEYS, exclude_defaults=True))
        if type(self.channel) not in (Bernoulli, GilbertElliott):
            keys += [f"channel.{key}" for key in self.channel.model_dump(exclude_defaults=True)]
        return tuple(keys)


class AoIUser(User):
    weight: Annotated[Number, Field(gt=0, le=limits.SCALE)] = 1.0


class DeadlineUser(User):
    packets: laws.Law
    target: Annotated[Number, Field(ge=0)]

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        arrivals = float(laws.mean(laws.probabilities(self.packets)))
        if arrivals == 0:
            raise BadKey("packets", "is always 0. Give the user at least 1 packet, or remove it.")
        if self.target > arrivals * (1 + 1e-12):
            fault = f"{self.target:g} is more than the {arrivals:g} packets that arrive in a frame."
            raise BadKey("target", f"{fault} Lower target or raise packets.")
        return self


KINDS: dict[str, type[User]] = {"aoi": AoIUser, "deadline": DeadlineUser}


def read_user(given: Any) -> User:
    if isinstance(given, User):
        return given
    if not isinstance(given, Mapping):
        raise ValueError("is not a user. Write for example {kind: aoi, channel: {p: 0.8}}.")
    if "kind" not in given:
        refuse_unknown(given, User.family_keys())
        raise BadKey("kind", "is missing. Add 'kind: aoi' or 'kind: deadline'.")
    kind = keyword(given["kind"])
    if kind not in KINDS:
        raise BadKey("kind", f"{given['kind']!r} is not a kind of user. {suggest(kind, KINDS)}")
    return KINDS[kind].read({**given, "kind": kind})
