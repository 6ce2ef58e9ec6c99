"""The model's parts agree with themselves, and the simulator with a plain loop over `step`."""

import ast
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aoi_jax
from aoi_jax.config.schema.channels import Bernoulli, GilbertElliott
from aoi_jax.model import transitions
from aoi_jax.model.action_space import picked_users
from aoi_jax.model.link import Link
from aoi_jax.model.sampling import DRAW_RANGE, Categorical
from aoi_jax.model.transitions import Axis, Gather, GridAxis, Grow, Maybe, Refill, Reset, Shift
from tests import toys, yardstick
from tests.systems import RANDOM_TRAFFIC, TINY, slow, system_of
from tests.toys import ALL_TOYS

# Every chance below is a multiple of 1/4, so these four draws give each outcome its exact share.
DRAWS = jnp.asarray((np.arange(4) + 0.5) * DRAW_RANGE / 4, jnp.uint32)
AXES = {"age": Axis("age", 1, 4), "held": Axis("held", 0, 2), "queue": Axis("queue", 0, 3, 2)}
CERTAIN_MOVES = [
    *(Shift(name, step) for name in ("age", "held") for step in (-1, 0, 1)),
    *(Reset("age", 1), Reset("age", 4), Reset("held", 1), Grow("held"), Grow("age")),
    Gather("age", lambda variables: variables["held"] + 1),
    Gather("held", lambda variables: (variables["age"] + variables["held"]) % 3),
]
certain = st.lists(st.sampled_from(CERTAIN_MOVES), max_size=3)


@pytest.mark.parametrize("by_spare_slots", [False, True])
@given(before=certain, maybe=certain, after=certain, sent=st.sampled_from([0, -1]))
def test_pull_is_the_mean_of_the_values_where_apply_leads(
    by_spare_slots, before, maybe, after, sent
):
    sizes = 4, 3, 4
    placed = {
        name: GridAxis(axis, position, size, by_spare_slots and name == "queue")
        for (name, axis), position, size in zip(AXES.items(), (-4, -3, -2), sizes, strict=True)
    }
    values = jnp.asarray(np.random.default_rng(0).random((*sizes, 1)), jnp.float32)
    in_a_slot = [
        *before,
        Maybe(Categorical.of(np.array([0.75, 0.25])), maybe),
        *after,
        Shift("queue", sent),
    ]
    at_a_start = [*before, Refill("queue", Categorical.of(np.array([0, 0, 0.25, 0.75])))]
    states = np.array(list(itertools.product(range(1, 5), range(3), range(1, 4), range(4)))).T
    variables, draw = dict(zip(AXES, jnp.asarray(states[:3]), strict=True)), DRAWS[states[3]]

    def at(array, variables, slots_left):
        index = (placed[name].index_of(variables[name], slots_left) for name in AXES)
        return jnp.broadcast_to(array, values.shape)[*index, 0].reshape(-1, 4).mean(axis=1)

    for own, slots_left, later in ((in_a_slot, 4, 3), (in_a_slot, 2, 1), (at_a_start, 4, 4)):
        pulled = at(transitions.expectation(own, values, placed, slots_left), variables, slots_left)
        applied = at(values, transitions.apply(own, variables, AXES, draw), later)
        np.testing.assert_allclose(pulled, applied, rtol=1e-6)


def test_a_link_steps_as_its_channel_says():
    channels = [GilbertElliott(p11=0.9, p01=0.25), Bernoulli(p=0.35), toys.Fading(best=0.95)]
    link = jax.tree.map(jnp.asarray, Link.build(channels))
    draws = jnp.asarray(
        (np.arange(2000) + 0.5) * DRAW_RANGE / 2000, jnp.uint32
    )  # chances are in 200ths
    for seen in range(3):
        success, state = jax.vmap(link.step, (None, 0))(
            jnp.full(3, seen), jnp.tile(draws[:, None], 3)
        )
        for user, channel in enumerate(channels):
            for following, chance in enumerate(channel.matrix()[seen:][:1].ravel()):
                there, succeeds = state[:, user] == following, channel.success_by_state() or [0, 1]
                assert there.mean() == pytest.approx(chance)
                assert (there & success[:, user]).mean() == pytest.approx(
                    chance * succeeds[following]
                )
    np.testing.assert_allclose(channels[2].stationary(), np.array([2, 3, 2]) / 7)


class Restless(aoi_jax.Policy):
    def step(self, system, seen, memory):
        aoi = seen.age * seen.aoi_success - 4 * seen.coins[0]
        return aoi_jax.Priorities(aoi, seen.queue * seen.deadline_success * seen.coins[1]), memory


@pytest.mark.parametrize(
    "given", [TINY[1], RANDOM_TRAFFIC, *map(slow, (ALL_TOYS, ALL_TOYS | {"max_age": 300}))]
)
def test_the_simulator_is_a_plain_loop_over_step(given):
    system, frames = system_of(given), 150
    run = {"slots": round(frames * system.mean_length), "replicas": 1, "seed": 3}
    found = aoi_jax.run(given | run, policies=[Restless()]).isel(policy=0, replica=0)
    slot, seen, picked, delivered = yardstick.history(system, Restless(), frames, 3)
    users = system.shape.deadline_users
    for histogram, ages in zip(found["age_histogram"], seen.age.T, strict=True):
        np.testing.assert_allclose(
            histogram, np.bincount(ages, minlength=len(histogram) + 1)[1:] / len(ages)
        )
    for number, shares in enumerate(found["schedule_share"].values):
        np.testing.assert_allclose(shares, picked[slot == number].mean(axis=0))
    np.testing.assert_allclose(found["throughput"], delivered[:, :users].sum(axis=0) / frames)
    backlogs = np.append(found["backlog"], found.get("usage_backlog", []))
    np.testing.assert_allclose(backlogs, seen.backlogs.mean(axis=0))


def test_no_module_reads_anothers_underscore_names():
    for path in Path(aoi_jax.__file__).parent.rglob("*.py"):
        nodes, text = list(ast.walk(ast.parse(path.read_text()))), path.read_text()
        imported = [
            part
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for part in [*node.module.split("."), *(alias.name for alias in node.names)]
        ]
        read = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
        defined = {"_replace", "_make", "_fields", "_asdict", "_exit"}  # named tuples, and os
        defined |= {
            own
            for own in read
            if any(form in text for form in (f"def {own}(", f" {own}: ", f"self.{own}"))
        }
        foreign = [
            name
            for name in imported + read
            if name[0] == "_" and name[1] != "_" and name not in defined
        ]
        assert not foreign, path


def test_shapes_are_checked_while_the_tests_run():
    with pytest.raises(TypeError, match="choice is not"):
        picked_users(system_of(TINY[1]).shape, jnp.zeros((), jnp.float32))
    link = Link.build([Bernoulli(p=0.5)])
    with pytest.raises(TypeError, match="draw is not"):
        link.step(jnp.zeros(2, jnp.int32), jnp.zeros(1, jnp.uint32))
