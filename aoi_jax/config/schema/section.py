"""The base of the pydantic classes that describe the mappings in a config."""

from collections.abc import Mapping
from typing import Any, Self

import pydantic

from aoi_jax.config.schema.values import refuse_unknown


class Section(pydantic.BaseModel):
    """A checked mapping of a config. It cannot be changed, and it refuses unknown keys.

    A class together with all that derive from it is a *family*, such as `Channel` with `Bernoulli`
    and `Markov`. To define a subclass, even outside the package, is enough to add it to the family.
    """

    # With `defer_build`, a class's validator is built on first use, which keeps the import quick.
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, written: Any) -> Any:
        """Refuse them before pydantic does, so that the message can suggest a known key."""
        if isinstance(written, cls):
            return written
        known = cls.keys()
        if not isinstance(written, Mapping):
            raise ValueError(f"must be a mapping. Write 'key: value' with: {', '.join(known)}.")
        refuse_unknown(written, known)
        return dict(written)

    @classmethod
    def keys(cls) -> list[str]:
        return list(cls.model_fields)

    @classmethod
    def family(cls) -> list[type[Self]]:
        """Return this class and all that derive from it, each before its own subclasses."""
        members = [cls]
        for subclass in cls.__subclasses__():
            members += subclass.family()
        return members

    @classmethod
    def family_keys(cls) -> list[str]:
        """Return every key that some class of the family has."""
        return list(dict.fromkeys(key for member in cls.family() for key in member.keys()))

    @classmethod
    def read(cls, written: Mapping[str, Any]) -> Self:
        """Check a mapping as the first class of the family that has all of the mapping's keys."""
        refuse_unknown(written, cls.family_keys())
        for member in cls.family():
            if set(written) <= set(member.keys()):
                return member.model_validate(written)
        raise ValueError(f"has keys that do not go together: {', '.join(written)}. Remove some.")
