"""One system as a user describes it, checked. Nothing here needs JAX."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from aoi_jax import limits
from aoi_jax.model import laws
from aoi_jax.model.channels import Channel
from aoi_jax.model.fields import BadKey, Name, Number, Section, WholeNumber, keyword, suggest


class User(Section):
    channel: Channel
    count: Annotated[WholeNumber, Field(ge=0, le=limits.USERS)] | None = None


class AoIUser(User):
    kind: Literal["aoi"] = "aoi"
    weight: Annotated[Number, Field(gt=0, le=limits.SCALE)] = 1.0


class DeadlineUser(User):
    kind: Literal["deadline"] = "deadline"
    packets: laws.Law
    target: Annotated[Number, Field(ge=0)]

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        arrivals = float(laws.mean(laws.probabilities(self.packets)))
        if arrivals == 0:
            raise BadKey("packets", "is always 0. Give the user at least 1 packet, or remove it.")
        if self.target > arrivals * (1 + 1e-12):
            raise BadKey(
                "target",
                f"{self.target:g} is more than the {arrivals:g} packets that arrive in a frame. "
                "Lower target or raise packets.",
            )
        return self


KINDS: dict[str, type[AoIUser | DeadlineUser]] = {"aoi": AoIUser, "deadline": DeadlineUser}


def _read_user(given: Any) -> AoIUser | DeadlineUser:
    if isinstance(given, AoIUser | DeadlineUser):
        return given
    if not isinstance(given, Mapping):
        raise ValueError("is not a user. Write for example {kind: aoi, channel: {p: 0.8}}.")
    if "kind" not in given:
        known = AoIUser.keys() + DeadlineUser.keys()
        for key in given:
            if key not in known:
                raise BadKey(str(key), f"unknown key. {suggest(key, known)}")
        raise BadKey("kind", "is missing. Add 'kind: aoi' or 'kind: deadline'.")
    kind = keyword(given["kind"])
    if kind not in KINDS:
        raise BadKey("kind", f"{given['kind']!r} is not a kind of user. {suggest(kind, KINDS)}")
    return KINDS[kind].model_validate({**given, "kind": kind})


class Scenario(Section):
    """Everything that one row of a sweep depends on, except its policy."""

    users: dict[Name, Annotated[AoIUser | DeadlineUser, BeforeValidator(_read_user)]]
    frame_length: laws.Law = 1
    max_age: Annotated[WholeNumber, Field(ge=1, le=limits.MAX_AGE)] = 1
    V: Annotated[Number, Field(ge=0, le=limits.SCALE)] = 1.0
    discount: Annotated[Number, Field(gt=0, le=1)] = 1.0
    slots: Annotated[WholeNumber, Field(ge=1, le=limits.SLOTS)] = 500_000
    replicas: Annotated[WholeNumber, Field(ge=1, le=limits.REPLICAS)] = 32
    seed: Annotated[WholeNumber, Field(ge=0, lt=2**63)] = 0

    def members(self) -> list[tuple[str, AoIUser | DeadlineUser]]:
        """Every user with its name, in config order, with `count` expanded."""
        return [
            (f"{name}{number}", user)
            for name, user in self.users.items()
            for number in ([""] if user.count is None else range(1, user.count + 1))
        ]

    def names(self, kind: str) -> list[str]:
        return [name for name, user in self.members() if user.kind == kind]

    def pick_order(self) -> list[str]:
        """The engine numbers users in the order that breaks ties: deadline users first."""
        return self.names("deadline") + self.names("aoi")

    def user_count(self) -> int:
        return sum(1 if user.count is None else user.count for user in self.users.values())

    @model_validator(mode="after")
    def _check_users(self) -> Self:
        if not 1 <= self.user_count() <= limits.USERS:
            raise BadKey("users", f"has {self.user_count():,} users. Use 1 to {limits.USERS:,}.")
        name, uses = Counter(name for name, _ in self.members()).most_common(1)[0]
        if uses > 1:
            raise BadKey(
                "users", f"two users are called '{name}' once 'count' is applied. Rename one."
            )
        for kind, key in (("aoi", "max_age"), ("deadline", "frame_length")):
            if key not in self.model_fields_set and any(
                u.kind == kind for u in self.users.values()
            ):
                raise BadKey(
                    key, f"is missing, and {kind} users need it. Add for example '{key}: 20'."
                )
        return self

    @model_validator(mode="after")
    def _check_frames(self) -> Self:
        lengths = laws.probabilities(self.frame_length)
        if lengths[0] > 0:
            raise BadKey("frame_length", "can be 0. Give every frame at least 1 slot.")
        for name, user in self.users.items():
            most = len(laws.probabilities(user.packets)) - 1 if user.kind == "deadline" else 0
            if most >= len(lengths):
                raise BadKey(
                    ("users", name, "packets"),
                    f"{most} packets do not fit in a frame of {len(lengths) - 1} slots. "
                    "Lower packets or raise frame_length.",
                )
        return self
