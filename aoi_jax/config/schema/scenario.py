"""One system and the length of its run, as a config describes them."""

import contextlib
from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from aoi_jax.config import limits
from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.costs import cost_at
from aoi_jax.config.schema.users import AoIUser, DeadlineUser, User, read_user
from aoi_jax.config.schema.values import (
    BadKey,
    Name,
    Number,
    Section,
    WholeNumber,
    keyword,
    one_of,
    read_whole_number,
)

_BASIC_KEYS = {"users", "frame_length", "max_age", "V", "discount"}
_RUN_KEYS = {"slots", "replicas", "seed", "warmup"}  # a row's key has these; its system does not


def _read_warmup(given: Any) -> int | str:
    if keyword(given) == "auto":
        return "auto"
    with contextlib.suppress(ValueError):
        if 0 <= (slots := read_whole_number(given)) <= limits.SLOTS:
            return slots
    mend = f"Write auto, or a whole number of slots from 0 to {limits.SLOTS:,}."
    raise ValueError(f"{str(given)[:40]} cannot be used here. {mend}")


class Scenario(Section):
    """Everything that one row of a sweep depends on, except its policy."""

    users: dict[Name, Annotated[Any, BeforeValidator(read_user)]]  # a User or a Population
    frame_length: distributions.CountOrDistribution = 1
    max_age: Annotated[WholeNumber, Field(ge=1, le=limits.MAX_AGE)] = 1
    transmissions: Annotated[WholeNumber, Field(ge=1, le=limits.USERS)] = 1
    knowledge: Annotated[str, one_of("previous", "current")] = "previous"
    V: Annotated[Number, Field(ge=0, le=limits.SCALE)] = 1.0
    discount: Annotated[Number, Field(gt=0, le=1)] = 1.0
    slots: Annotated[WholeNumber, Field(ge=1, le=limits.SLOTS)] = 500_000
    replicas: Annotated[WholeNumber, Field(ge=1, le=limits.REPLICAS)] = 32
    seed: Annotated[WholeNumber, Field(ge=0, lt=2**63)] = 0
    warmup: Annotated[int | Literal["auto"], BeforeValidator(_read_warmup)] = 0

    def members(self) -> list[tuple[str, str]]:
        """Every user's name and kind, in config order, with `count` expanded."""
        return [
            (f"{name}{number}", entry.kind)
            for name, entry in self.users.items()
            for number in ([""] if entry.count is None else range(1, entry.count + 1))
        ]

    def variants(self) -> list[tuple[str, User, int]]:
        """Each distinct user in config order, with its entry's name and how many there are."""
        entries = self.users.items()
        return [(name, user, count) for name, own in entries for user, count in own.variants()]

    def names(self, kind: str) -> list[str]:
        return [name for name, own in self.members() if own == kind]

    def user_order(self) -> list[str]:
        """The engine numbers users in the order that breaks ties: deadline users first."""
        return self.names("deadline") + self.names("aoi")

    def features(self) -> dict[str, Any]:
        """The top-level keys in use that the basic model lacks, with their values."""
        return self.model_dump(exclude=_BASIC_KEYS | _RUN_KEYS, exclude_defaults=True)

    def user_count(self) -> int:
        return sum(1 if user.count is None else user.count for user in self.users.values())

    @model_validator(mode="after")
    def _check_users(self) -> Self:
        if not 1 <= self.user_count() <= limits.USERS:
            raise BadKey("users", f"has {self.user_count():,} users. Use 1 to {limits.USERS:,}.")
        name, uses = Counter(name for name, _ in self.members()).most_common(1)[0]
        if uses > 1:
            raise BadKey("users", f"two users are called '{name}' after 'count'. Rename one.")
        for user in self.users.values():
            key = "max_age" if user.kind == "aoi" else "frame_length"
            if key not in self.model_fields_set:
                mend = f"Add for example '{key}: 20'."
                raise BadKey(key, f"is missing, and {user.kind} users need it. {mend}")
        return self

    @model_validator(mode="after")
    def _check_frames(self) -> Self:
        lengths = distributions.probabilities(self.frame_length)
        if lengths[0] > 0:
            raise BadKey("frame_length", "can be 0. Give every frame at least 1 slot.")
        for name, user, _ in self.variants():
            packets = user.packets if isinstance(user, DeadlineUser) else 0
            if (most := len(distributions.probabilities(packets)) - 1) >= len(lengths):
                raise BadKey(
                    ("users", name, "packets"),
                    f"{most} packets do not fit in a frame of {len(lengths) - 1} slots. "
                    "Lower packets or raise frame_length.",
                )
        return self

    @model_validator(mode="after")
    def _check_aoi_users(self) -> Self:
        slots = float(distributions.mean(distributions.probabilities(self.frame_length)))
        for name, user, _ in self.variants():
            if not isinstance(user, AoIUser):
                continue
            if (user.target or 0) > (updates := user.arrival * slots) * (1 + 1e-12):
                fault = f"{user.target:g} is more than the {updates:g} updates that arrive"
                mend = "Lower target, or raise arrival or frame_length."
                raise BadKey(("users", name, "target"), f"{fault} in a frame. {mend}")
            if max(user.weight, 1) * cost_at(user.cost, self.max_age) > limits.COST:
                fault = f"overflows at max_age {self.max_age}: weighted, it passes {limits.COST:g}."
                mend = "Lower max_age, or make the cost grow more slowly."
                raise BadKey(("users", name, "cost"), f"{fault} {mend}")
        return self
