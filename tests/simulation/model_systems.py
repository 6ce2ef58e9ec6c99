"""Systems of user models, and a rule for them, that the tests of the interfaces share."""

import aoi_jax
from tests.systems import aoi, config, deadline

POWERS = [{"energy": 1, "success": 0.5}, {"energy": 3, "success": 0.9}]
_WEAR = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
MACHINE = {
    "kind": "chain",
    "cost": [-1, 1, 6],
    "actions": {
        "idle": {"next": _WEAR},
        "repair": {"energy": 2, "next": _WEAR, "next_if_delivered": [[1, 0, 0]] * 3},
    },
    "channel": {"p": 0.8},
}
FLOW = {
    "kind": "flow",
    "period": 2,
    "arrival": 0.6,
    "deadline": 5,
    "target": 0.3,
    "channel": {"p": 0.7},
}

# The AoI users have two ways, two ways and one way to send. Each kind of constraint is there.
MIXED = config(
    3,
    6,
    aoi(0.9, 0.6, harq=[0.5, 0.8, 0.95], aoi_limit=4, weight=2),
    aoi(0.8, powers=POWERS, battery={"capacity": 4, "harvest": 0.5}, budget=1.2),
    MACHINE,
    FLOW,
    budget=3.3,
    slots=600,
    replicas=4,
    seed=7,
)
PACKETS = deadline(2, 0.3, 0.8, 0.5, weight=3)


def rule(variable, queue, allowed):
    """Return the priorities of `MIXED`'s AoI users and of its flow, and the AoI users' actions.

    Each retries if it can, or else takes the higher power. It is for arrays of NumPy or of JAX.
    """
    aoi = variable("age") + 2.5 * variable("state") + variable("failures") + variable("battery") / 8
    return aoi, 2.1 * queue, allowed[..., 1].astype(int)


class Rule(aoi_jax.Policy):
    def step(self, system, seen, memory):
        aoi, deadline, ways = rule(seen.aoi_variables.__getitem__, seen.queue, seen.aoi_allowed)
        priorities = aoi_jax.Priorities(aoi, deadline)
        return priorities.only(aoi=aoi > 2).using(aoi=ways), memory
