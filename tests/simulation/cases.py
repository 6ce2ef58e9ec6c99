"""Short runs that together reach every part of a slot, on which the back ends must agree.

A case is a system's name and a policy's label.
"""

import jax.numpy as jnp
import numpy as np

import aoi_jax
from tests.checks import assert_same_results
from tests.systems import V1


def _user(p, **keys):
    """Return a deadline user if `keys` has `packets`, and otherwise an AoI user.

    `p` is a Bernoulli channel's probability, or the pair (p11, p01) of a Gilbert-Elliott channel.
    A `channel` in `keys` replaces it.
    """
    channel = {"p11": p[0], "p01": p[1]} if isinstance(p, tuple) else {"p": p}
    return {"kind": "deadline" if "packets" in keys else "aoi", "channel": channel, **keys}


def _system(frame_length, max_age, *users, **other_keys):
    """Return the config of a short sweep over V, whose users are named a, b, c and so on."""
    return {
        "frame_length": frame_length,
        "max_age": max_age,
        "users": dict(zip("abcdefgh", users, strict=False)),
        "slots": 3000,
        "replicas": 3,
        "seed": 11,
        "warmup": 0,
        "sweep": {"V": [0, 0.7, 6]},
        **other_keys,
    }


# Systems of the basic model.
SYSTEMS = {
    "paper": _system(20, 20, _user((0.9, 0.6)), _user((0.9, 0.6), packets=15, target=12)),
    "random_traffic": _system(
        {2: 0.3, 5: 0.7},
        6,
        _user((0.8, 0.4), weight=1.3),
        _user((0.9, 0.3), packets={0: 0.2, 2: 0.3, 4: 0.5}, target=1.2345678912),
        discount=0.9,
    ),
    "one_slot_frames": _system(1, 7, _user(0.8), _user((0.7, 0.5), packets=1, target=0.31)),
    "long_frames": _system(36, 5, _user((0.85, 0.3)), _user(0.7, packets=33, target=17.3)),
    "four_channels": _system(
        4,
        4,
        _user((0.9, 0.6)),
        _user((0.8, 0.5), packets=2, target=0.9),
        _user((0.3, 0.8), weight=2),
        _user((0.95, 0.2), packets=3, target=0.8),
    ),
    "three_channels": _system(
        3, 4, _user((0.9, 0.6)), _user((0.6, 0.2), weight=3), _user((0.8, 0.5), packets=2, target=1)
    ),
    "forty_users": _system(
        12,
        150,
        _user((0.9, 0.4), count=12),
        _user(0.6, weight=2.5, count=12),
        _user((0.8, 0.5), packets=2, target=0.3, count=9),
        _user(0.9, packets={"binomial": {"n": 3, "p": 0.3}}, target=0.2, count=7),
        seed=2**40 + 5,
    ),
    "ages_only": _system(1, 9, _user(0.9), _user((0.6, 0.3), weight=2)),
    "deadlines_only": _system(
        5, 1, _user(0.5, packets=1, target=0.5), _user((0.7, 0.4), packets=2, target=1)
    ),
    "separate_cycles": _system(2, 9, _user(1.0), _user(1.0, packets=2, target=1.9)),
}
_FADING = {
    "transition": [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]],
    "success": [0.1, 0.6, 0.95],
}
_VIDEO = _user((0.8, 0.5), packets=3, target=1.7)
_UNEQUAL = {"kind": "aoi", "channel": {"p": {"from": 0.2, "to": 0.95}}}
# Systems that use a warm-up, or features beyond the basic model.
WITH_FEATURES = {
    "paper_with_warmup": SYSTEMS["paper"] | {"warmup": 500, "max_age": 8},
    "forty_users_with_warmup": SYSTEMS["forty_users"] | {"warmup": 100, "max_age": 40},
    "arrivals": _system(
        4, 6, _user((0.9, 0.6), arrival=0.4), _user(0.7, arrival=0.6, weight=2), _VIDEO
    ),
    "no_buffer": _system(1, 9, _user(0.8, arrival=0.5, buffer="none"), _user((0.7, 0.3))),
    "costs": _system(
        {2: 0.4, 3: 0.6},
        4,
        _user(0.8, cost={"power": 1.5}),
        _user((0.7, 0.4), cost="log", weight=3),
        _user(0.6, cost={"exponential": 1.3}),
        _user(0.9, packets=1, target=0.6),
    ),
    "step_costs": _system(
        1, 6, _user(0.8, cost={"above": 2}), _user(0.6, cost={"table": [0, 0.5, 3, 3.5]})
    ),
    "budgets": _system(
        4, 7, _user((0.9, 0.6), budget=0.9), _user(0.6, target=0.4), _VIDEO | {"budget": 2.6}
    ),
    "current_fading": _system(
        3, 5, _user(0, channel=_FADING), _user((0.8, 0.5), packets=2, target=1), knowledge="current"
    ),
    "all_at_once": _system(
        3,
        6,
        _user(0, channel=_FADING, budget=1.2, cost={"power": 2}),
        _user(0.7, arrival=0.5, buffer="none", target=0.8),
        _user(0.8, packets=2, target=1.5),
        transmissions=2,
        knowledge="current",
    ),
    "thirty_users_three_send": _system(1, 25, _UNEQUAL | {"count": 30}, transmissions=3),
    "mixed_crowd": _system(
        {3: 0.5, 5: 0.5},
        12,
        _UNEQUAL | {"count": 9, "arrival": 0.3},
        _user((0.8, 0.5), packets={0: 0.3, 2: 0.7}, target=0.5, count=10),
        _UNEQUAL | {"count": 5, "cost": {"power": 2}, "budget": 0.7},
        _user((0.9, 0.4), arrival=0.7, count=3),
        transmissions=4,
    ),
}


class Recalling(aoi_jax.Policy):
    """Reads what happened in the last slot, and the fields that describe features."""

    def step(self, system, seen, memory):
        retry = seen.aoi_picked & ~seen.aoi_delivered
        aoi = system.cost(seen.age) * (1 + retry) * seen.aoi_success - seen.waited / 4
        aoi += seen.aoi_backlog + seen.aoi_state - seen.aoi_overspent + seen.coins[0]
        deadline = seen.backlog + seen.deadline_delivered - seen.deadline_picked / 2
        priorities = aoi_jax.Priorities(aoi, deadline - seen.deadline_overspent)
        return priorities.only(aoi=seen.age > 1), memory


class Own(aoi_jax.Policy):
    """Reads the fields of the basic model, so that a change to any of them changes its actions."""

    lean: float = 0.3

    def prepare(self, system):
        return Own(self.lean + float(np.sum(system.target) / system.mean_length))

    def init(self, system):
        return {"owed": jnp.zeros(len(system.target), jnp.float32), "coin": jnp.float32(0)}

    def start_frame(self, system, seen, memory):
        return {"owed": seen.backlog + seen.queue / seen.slots_left, "coin": seen.coins[1]}

    def step(self, system, seen, memory):
        aoi_channels = system.aoi_channels
        deadline_channels = system.deadline_channels
        aoi = system.V * system.weight * seen.aoi_success * seen.age / system.max_age
        aoi += seen.coins[0] * aoi_channels.p11 + seen.aoi_good * aoi_channels.p01 + seen.frame % 3
        deadline = seen.backlog * seen.deadline_success * self.lean
        deadline += memory["owed"] * deadline_channels.p11
        deadline += seen.deadline_good * deadline_channels.p01 + memory["coin"] * system.discount
        return aoi_jax.Priorities(aoi, deadline / seen.slots_left), memory


def policy(name, label):
    """Return the entry of `policies` that `label` stands for, on the system called `name`."""
    if label in ("reuse", "every_frame"):
        return {"name": "pfdpp", "method": label, "label": label}
    if label in ("pfdpp", "lookahead"):
        return {"name": label, "method": "table"}
    if label == "learned":
        return {"name": "learned", "file": V1 / "networks" / f"{name}-learned.npz"}
    if label in ("own", "recalling"):
        return {"name": Own() if label == "own" else Recalling(), "label": label}
    return label


def assert_agree(name, label, **options):
    """Assert that a case gives the same results with `options` as on the CPU's kernel."""
    config = (SYSTEMS | WITH_FEATURES)[name]
    if label == "lagrangian":  # Its own option takes the values of V.
        config = config | {"sweep": {"policies.lagrangian.V": config["sweep"]["V"]}}
    config = config | {"policies": [policy(name, label)]}
    assert_same_results(aoi_jax.run(config, **options), aoi_jax.run(config, platform="cpu"))
