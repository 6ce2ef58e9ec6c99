"""Channel models. The engine sees each as a two-state chain; a new one needs only this file."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, SerializeAsAny

from aoi_jax.model.fields import BadKey, Probability, Section, suggest


class ChannelModel(Section):
    """A subclass's fields are its config keys."""

    has_memory: ClassVar[bool] = True  # only a channel with memory adds a state axis to the DP

    def chain(self) -> tuple[float, float]:
        """The probability of a good slot after a good one, and after a bad one."""
        raise NotImplementedError


class Bernoulli(ChannelModel):
    has_memory: ClassVar[bool] = False
    p: Probability

    def chain(self) -> tuple[float, float]:
        return self.p, self.p


class GilbertElliott(ChannelModel):
    p11: Probability
    p01: Probability

    def chain(self) -> tuple[float, float]:
        return self.p11, self.p01


def _read_channel(given: Any) -> ChannelModel:
    if isinstance(given, ChannelModel):
        return given
    models = ChannelModel.__subclasses__()
    forms = " or ".join(f"{{{': ..., '.join(model.keys())}: ...}}" for model in models)
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f"is not a channel. Write {forms}.")
    known = [key for model in models for key in model.keys()]
    for key in given:
        if key not in known:
            raise BadKey(str(key), f"unknown key. {suggest(key, known)}")
    for model in models:
        if set(given) <= set(model.keys()):
            return model.model_validate(given)
    raise ValueError(f"mixes the keys of two channel models. Write {forms}.")


Channel = Annotated[SerializeAsAny[ChannelModel], BeforeValidator(_read_channel)]
