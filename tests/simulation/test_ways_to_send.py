"""A user's own policy sees the truth about user models, and chooses among their actions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import aoi_jax
from aoi_jax import Priorities, policies
from aoi_jax.model.observation import as_shown
from aoi_jax.model.step import slot_signal
from aoi_jax.model.system import Unavailable, as_float32
from aoi_jax.simulation import episode
from aoi_jax.simulation.own_policy.traced_policy import example_observations
from tests.simulation.helpers import run_and_xla_warnings
from tests.simulation.model_systems import FLOW, MACHINE, MIXED, PACKETS, POWERS
from tests.simulation.test_own_policies import policy_with, valid
from tests.systems import aoi, assert_agrees, config, deadline, slow, small, system_of

pytestmark = pytest.mark.filterwarnings("ignore::aoi_jax.SweepWarning")

# The first user has two ways to send, and the second has one.
UNSEEN = config(1, 4, aoi(0.9, 0.6, size=2), MACHINE, FLOW, knowledge="ack", slots=20, replicas=2)

# Each case is a `step` and a pattern for its error, as in `test_own_policies.py`.
MISTAKES = [
    (lambda _, system, seen, m: (seen.aoi_variables["snt"], m), "'snt'. Did you mean 'sent'"),
    (lambda _, system, seen, m: (valid(seen).using(seen.age / 2), m), "aoi actions .* are floats"),
    (lambda _, system, seen, m: (valid(seen).using("new"), m), "and not their names"),
    (lambda _, system, seen, m: (valid(seen).using([0] * 3), m), r"`using` have shape \[3\]"),
    (lambda _, system, seen, m: valid(seen).using(0), "returns no memory"),
    (lambda _, system, seen, m: (seen.aoi_good, m), "no channel's state is seen"),
    (lambda _, system, seen, m: (system.aoi_links, m), "no channel's state is seen"),
    (lambda _, system, seen, m: (system.packet_distribution, m), "do not come by frames"),
    (lambda _, system, seen, m: (seen.aoi_alowed, m), "seen has no .* mean 'aoi_allowed'"),
    slow(lambda _, system, seen, m: (valid(seen).using(None, -seen.queue), m), "-1 to the deadl"),
]


@pytest.mark.parametrize(("step", "message"), MISTAKES)
def test_a_mistake_gets_an_error_of_one_line(step, message):
    with pytest.raises(aoi_jax.InputError, match=message) as caught:
        aoi_jax.trace(UNSEEN, policy_with(step))
    line = step.__code__.co_firstlineno
    assert str(caught.value).startswith(f"Mine.step: test_ways_to_send.py:{line} `")
    assert "\n" not in str(caught.value)


@pytest.mark.slow
def test_an_action_that_a_plain_user_lacks_is_refused():
    policy = policy_with(lambda self, system, seen, memory: (valid(seen).using(1), memory))
    with pytest.raises(aoi_jax.InputError, match=r"action 1 to the aoi .* only 0 \(send\)"):
        aoi_jax.trace(small(), policy)


@pytest.mark.slow
def test_the_default_is_the_first_allowed_way_and_a_forbidden_way_idles():
    """The video has the dear power first. A masked user may have any action."""

    def step(self, system, seen, memory):
        is_due = seen.age > 2
        return Priorities(9, 1).using(aoi=jnp.where(is_due, 1, 7)).only(aoi=is_due), memory

    battery = {"capacity": 3, "harvest": 0.4}
    sensor = aoi(1, powers=POWERS, battery=battery)
    video = deadline(2, 0, 1, powers=POWERS[::-1], battery=battery)
    path = aoi_jax.trace(config(2, 9, sensor, video, transmissions=2), policy_with(step), slots=300)
    stored = path["state"].sel(variable="battery")
    sends = (path["age"].values[:, 0] > 2) & (stored.sel(user="a") == 3)
    np.testing.assert_array_equal(path["action"].sel(user="a"), np.where(sends, "send@1", "idle"))
    by_battery = np.array(["idle", "send@1", "send@1", "send@0"])
    np.testing.assert_array_equal(
        path["action"].sel(user="b"), by_battery[stored.sel(user="b").values.astype(int)]
    )


def test_the_fields_for_models_are_no_inputs_of_a_policys_trace():
    """A policy's store key is the hash of that trace, so a new input would lose its stored rows."""
    with jax.enable_x64(True):
        seen = example_observations(system_of(small())).step
    assert len(jax.tree.leaves(seen)) == 26


def observed(settings, slots, fields):
    """Return `fields(seen)` in each slot of an episode, in which the users are picked at random."""
    system = as_float32(system_of(settings))

    def run_slot(current, _):
        seen = episode.observation(system, current)
        picked = jnp.arange(system.shape.users) == (seen.coins[0] * system.shape.users).astype(int)
        after = episode.advance(system, current, picked)
        users = range(system.shape.users)
        signals = {
            name: slot_signal(system, name, users, current.state, after.state)
            for name in ("cost", "energy")
        }
        last_slot = signals | {"picked": after.state.picked, "delivered": after.state.delivered}
        return after, (fields(as_shown(seen)), last_slot)

    def run():
        start = episode.begin(system, (jnp.uint32(0), jnp.uint32(1)))
        return jax.lax.scan(run_slot, start, length=slots)[1]

    return jax.device_get(jax.jit(run)())


@pytest.mark.slow
def test_the_virtual_queues_follow_their_equations():
    def queues(seen):
        return seen.aoi_over_limit, seen.aoi_overspent, seen.shared_overspent

    (over_limit, overspent, shared), after = observed(MIXED, 200, queues)
    cost, energy = after["cost"], after["energy"]  # The flow is user 0.
    for queue, bound, usage in (
        (over_limit[:, 0], 4, cost[:, 1] / 3),
        (overspent[:, 1], 1.2, energy[:, 2]),
        (shared, 3.3, energy.sum(axis=1)),
    ):
        assert queue.max() > 1
        expected = np.maximum(queue - bound / 3, 0) + usage
        np.testing.assert_allclose(queue[1:], expected[:-1], atol=1e-4)
    assert not over_limit[:, 1:].any()
    assert not overspent[:, [0, 2]].any()


@pytest.mark.slow
def test_what_is_seen_of_periodic_updates_flows_and_acknowledged_channels():
    flow = FLOW | {"arrival": 1, "channel": {"p": 0}}
    settings = config(1, 9, aoi(0.9, 0.2, period=4, offset=1), flow, knowledge="ack")

    def fields(seen):
        return seen.has_update[0], seen.waited[0], seen.aoi_success[0], seen.queue[0]

    (has_update, waited, success, queue), after = observed(settings, 200, fields)
    belief, holds = 2 / 3, False
    for slot in range(200):
        holds = holds or slot % 4 == 1
        assert (has_update[slot], waited[slot]) == (holds, holds * ((slot - 1) % 4))
        assert success[slot] == pytest.approx(belief)
        assert queue[slot] == sum(arrival % 2 == 0 for arrival in range(slot + 1)[-5:])
        picked, delivered = after["picked"][slot, 1], after["delivered"][slot, 1]
        holds = holds and not delivered
        belief = 0.2 + 0.7 * (delivered if picked else belief)


def test_what_the_system_says_of_models():
    with pytest.raises(Unavailable, match="is not given by age"):
        as_shown(system_of(UNSEEN)).cost(1)
    users = [
        aoi(0.9, 0.2, period=4, arrival=0.8, battery={"capacity": 1, "harvest": 0.5}),
        aoi(0.7, period=2, buffer="none"),
        aoi(0.6, 0.5, tracks={"states": 2, "stay": 0.9}, cost={"exponential": 2}),
        PACKETS,
    ]
    system = as_shown(system_of(config(2, 4, *users, knowledge="ack")))
    assert system.arrival.tolist() == [0.2, 0.5, 1]
    assert system.buffered.tolist() == [True, False, False]
    np.testing.assert_allclose(system.aoi_channels, [[0.9, 0.7, 0.6], [0.2, 0.7, 0.5]])
    np.testing.assert_allclose(system.deadline_channels, [[0.8], [0.5]])
    assert system.cost(np.array([2, 3, 0])).tolist() == [2, 3, 0]
    assert system.packet_distribution.tolist() == [[0, 0, 1]]


class Wrapped(policies.built_in_class("psdpp")):
    def step(self, system, seen, memory):
        choice, memory = super().step(system, seen, memory)
        return choice.only(aoi=seen.aoi_allowed.any(axis=1)), memory


@pytest.mark.slow
def test_every_built_in_model_runs_on_the_kernel():
    users = [
        *MIXED["users"].values(),
        aoi(0.8, size=2, cost="log"),
        aoi(0.9, 0.6, tracks={"states": 3, "stay": 0.8}),
        aoi(0.7, period=3, arrival=0.8),
        PACKETS,
    ]
    users[0] = users[0] | {"channel": {"p": 0.9}}
    settings = config(3, 6, *users, knowledge="ack", slots=600, replicas=2)
    results, warned = run_and_xla_warnings(settings, policies=["psdpp"])
    assert not warned
    assert results["backend"] == "llvm"


@pytest.mark.slow
def test_a_subclass_of_psdpp_takes_its_parents_actions():
    settings = config(1, 6, aoi(0.9, harq=[0.4, 0.9]), aoi(0.5), budget=0.7)
    parent, child = (aoi_jax.trace(settings, policy)["action"] for policy in ("psdpp", Wrapped()))
    assert (parent == "again").any()
    np.testing.assert_array_equal(parent, child)


class Solar(aoi_jax.UserModel):
    """Its cost is a Poisson number that is drawn anew in each slot, with a mean that varies."""

    def variables(self):
        return {"hour": range(4), "load": range(12)}

    def success(self, state, action):
        return stats.norm.cdf((state["hour"] * 0.7) % 1.5)

    def outcomes(self, state, action, delivered):
        loads = jnp.arange(12)
        masses = stats.poisson.pmf(loads, 1 + 0.5 * jnp.sin(state["hour"] * jnp.pi / 2))
        return [(masses / masses.sum(), {"load": loads, "hour": (state["hour"] + 1) % 4})]

    def cost(self, state):
        return state["load"]


class Angular(Solar):
    def cost(self, state):
        return jnp.arctan(state["load"])


@pytest.mark.slow
def test_a_researchers_model_runs_on_the_kernel_or_is_told_why_not():
    def run(model):
        users = {"a": {"kind": model, "channel": {"p": 1}}}
        return run_and_xla_warnings({"users": users, "slots": 4000, "policies": ["round_robin"]})

    results, warned = run(Solar)
    assert (results["backend"].item(), warned) == ("llvm", [])
    assert_agrees(results["aoi"].values, 1)
    assert_agrees(results["deliveries"].values, np.mean([0.5, 0.758036, 0.919243, 0.725747]))
    results, (warning,) = run(Angular)
    assert results["backend"] == "xla"
    assert warning.endswith("the compiler does not support atan.")
