"""The dynamic program of one frame, checked through `aoi_jax.solve_frame`."""

import itertools

import numpy as np
import pytest
import xarray as xr

import aoi_jax
from tests.brute_force import Model
from tests.systems import TINY_SYSTEMS, aoi, config, deadline, paper, random_features, slow


def state(slot, age, queue, sensor, video):
    """The coordinates of a state of the paper's system. The last two are the channels."""
    return {
        "slot": slot,
        "age.sensor": age,
        "queue.video": queue,
        "channel.sensor": sensor,
        "channel.video": video,
    }


def test_values_of_the_papers_system():
    value = aoi_jax.solve_frame(paper(), Z=33)["value"]
    assert value.sel(state(0, 1, 15, "good", "good")) == pytest.approx(-163.658990, abs=1e-6)
    assert value.sel(state(0, 3, 15, "good", "bad")) == pytest.approx(-141.990336, abs=1e-6)
    assert value.sel(state(0, 20, 15, "bad", "bad")) == pytest.approx(-75.934692, abs=1e-6)


def test_a_state_that_switches_back_and_forth():
    actions = aoi_jax.solve_frame(paper(), V=1, Z=[1.1, 1.3, 1.9, 2.1, 4.3, 4.5])["pick"]
    by_ratio = actions.sel(state(18, 1, 1, "bad", "bad")).values.tolist()
    assert by_ratio == ["sensor", "video", "video", "sensor", "sensor", "video"]


# With three or more channels with memory, the backup takes its steps in another order.
WITH_MEMORY = [
    config(3, 3, aoi(0.9, 0.6), aoi(0.2, 0.7, weight=2), deadline(2, 1, 0.8, 0.3)),
    config(
        3, 2, aoi(0.9, 0.6), deadline(1, 0.3, 0.7, 0.1), aoi(0.4, 0.8), deadline(2, 1, 0.8, 0.3)
    ),
    config(3, 1, deadline(1, 0.3, 0.7, 0.1), deadline(2, 1, 0.8, 0.3), deadline(1, 0.1, 0.3, 0.9)),
    config(3, 3, aoi(0.9, 0.6), aoi(0.2, 0.7, weight=2), aoi(0.6, 0.1)),
]


def brute_force_state(model, cell):
    """The users' states and the channels' states, as `Model` holds them, for a row of a frame."""
    users = []
    for name in model.names:
        if f"queue.{name}" in cell:
            users.append(cell[f"queue.{name}"])
        else:
            # `update` is 0 if no update is held, and otherwise 1 more than the slots it has waited.
            update = cell.get(f"update.{name}", 1)
            users.append((cell[f"age.{name}"], update - 1 if update else None))
    channels = [int(cell.get(f"channel.{name}", 0)) for name in model.names]
    return tuple(users), tuple(channels)


def assert_matches_brute_force(scenario, V, discount):
    model = Model(scenario)
    Z = {}
    for number, (key, user) in enumerate(model.limits):
        prefix = "attempts." if key == "budget" else ""
        Z[prefix + model.names[user]] = 2.5 + number
    frame = aoi_jax.solve_frame(scenario | {"discount": discount}, V=V, Z=Z)
    action_costs = model.frame_costs(V, [*Z.values()], discount)
    slots = max(model.lengths)

    cells = frame.drop_vars(set(frame.coords) - set(frame.dims)).to_dataframe().reset_index()
    for cell in cells.replace({"bad": "0", "good": "1"}).to_dict("records"):
        costs = action_costs(slots - cell["slot"], *brute_force_state(model, cell))
        least = min(costs.values())
        assert cell["value"] == pytest.approx(least, abs=1e-11)
        first_best = next(action for action, cost in costs.items() if cost <= least + 1e-11)
        assert cell["pick"] == ("+".join(model.names[user] for user in first_best) or "(idle)")


@pytest.mark.parametrize("scenario", TINY_SYSTEMS + WITH_MEMORY)
@pytest.mark.parametrize(("V", "discount"), [(1.3, 1), (0.7, 0.8), (0, 1)])
def test_every_value_and_action_matches_brute_force(scenario, V, discount):
    assert_matches_brute_force(scenario, V, discount)


@pytest.mark.parametrize("seed", [101, 102, *map(slow, (100, *range(103, 108)))])
def test_any_combination_of_features_matches_brute_force(seed):
    assert_matches_brute_force(random_features(seed), 1.3, 0.9)


def test_a_batch_equals_single_solves():
    batch = aoi_jax.solve_frame(TINY_SYSTEMS[0], V=[0, 2], Z=[0, 1, 7])
    for V, Z in itertools.product([0, 2], [0, 1, 7]):
        xr.testing.assert_allclose(
            batch.sel(V=V, Z=Z), aoi_jax.solve_frame(TINY_SYSTEMS[0], V=V, Z=Z)
        )


def test_bernoulli_channels_add_no_axis():
    frame = aoi_jax.solve_frame(config(3, 3, aoi(0.7), deadline(2, 1, 0.8, 0.3)), Z=1)
    assert frame["value"].dims == ("slot", "age.a", "queue.b", "channel.b")


@pytest.mark.slow
def test_a_million_states():
    scenario = config(2, 13, aoi(0.9, 0.6, count=3), deadline(2, 1, 0.9, 0.6), aoi(0.5))
    last_slot = aoi_jax.solve_frame(scenario, V=1, Z=0)["value"].isel(slot=-1)
    assert last_slot.size > 1e6
    # From age 12, all four ages would reach 13. The best transmission, on a good channel, lowers
    # one of them by 12 with probability 0.9.
    by_variable = {"channel": "good", "age": 12, "queue": 0}
    value = last_slot.sel({dim: by_variable[dim.split(".")[0]] for dim in last_slot.dims})
    assert value == pytest.approx(4 * 13 - 0.9 * 12)


@pytest.mark.parametrize(
    "arguments", [{}, {"Z": -1}, {"Z": np.nan}, {"Z": 1, "V": "much"}, {"Z": {"audio": 1}}]
)
def test_bad_prices_are_refused(arguments):
    with pytest.raises(aoi_jax.InputError, match=r"^[VZ]"):
        aoi_jax.solve_frame(paper(), **arguments)


def test_a_sweep_over_systems_is_refused():
    with pytest.raises(aoi_jax.InputError, match="takes one system"):
        aoi_jax.solve_frame("fig5", Z=1)
