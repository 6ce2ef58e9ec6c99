"""A model as a researcher would write it, which several test files share."""

import jax.numpy as jnp

import aoi_jax


class VersionAge(aoi_jax.UserModel):
    """The versions by which the receiver lags behind a source, with a battery that harvests."""

    max_age: int
    change: float = 0.5
    harvest: float = 0.3
    capacity: int = 2

    def variables(self):
        return {"lag": range(self.max_age + 1), "charge": range(self.capacity + 1)}

    def allowed(self, state, action):
        return state["charge"] > 0

    def outcomes(self, state, action, delivered):
        lag = 0 if delivered else state["lag"]
        charge = state["charge"] - (action == "send")
        return [
            (
                p * q,
                {
                    "lag": jnp.minimum(lag + new, self.max_age),
                    "charge": jnp.minimum(charge + gain, self.capacity),
                },
            )
            for new, p in enumerate([1 - self.change, self.change])
            for gain, q in enumerate([1 - self.harvest, self.harvest])
        ]

    def cost(self, state):
        return state["lag"]


def own(kind=VersionAge, max_age=4, system=None, **keys):
    """Return a config with one entry, `a`, of this kind. `system` has further top-level keys."""
    return {"max_age": max_age, "users": {"a": {"kind": kind, **keys}}, **(system or {})}
