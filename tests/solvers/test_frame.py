import itertools

import numpy as np
import pytest
import xarray as xr

import aoi_jax
from tests.brute_force import Model
from tests.systems import TINY, aoi, config, deadline, paper, random_features, slow


def state(slot, age, queue, sensor, video):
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
    picks = aoi_jax.solve_frame(paper(), V=1, Z=[1.1, 1.3, 1.9, 2.1, 4.3, 4.5])["pick"]
    found = picks.sel(state(18, 1, 1, "bad", "bad")).values.tolist()
    assert found == ["sensor", "video", "video", "sensor", "sensor", "video"]


# With three or more channels with memory, the backup takes its steps in another order.
WITH_MEMORY = [
    config(3, 3, aoi(0.9, 0.6), aoi(0.2, 0.7, weight=2), deadline(2, 1, 0.8, 0.3)),
    config(
        3, 2, aoi(0.9, 0.6), deadline(1, 0.3, 0.7, 0.1), aoi(0.4, 0.8), deadline(2, 1, 0.8, 0.3)
    ),
    config(3, 1, deadline(1, 0.3, 0.7, 0.1), deadline(2, 1, 0.8, 0.3), deadline(1, 0.1, 0.3, 0.9)),
    config(3, 3, aoi(0.9, 0.6), aoi(0.2, 0.7, weight=2), aoi(0.6, 0.1)),
]


def assert_matches_brute_force(given, V, discount):
    model = Model(given)
    names = ["attempts." * (key == "budget") + model.names[user] for key, user in model.limits]
    Z = {name: 2.5 + number for number, name in enumerate(names)}
    frame = aoi_jax.solve_frame(given | {"discount": discount}, V=V, Z=Z)
    costs, slots = model.frame_costs(V, [*Z.values()], discount), max(model.lengths)

    def level(cell, name):
        update = cell.get(f"update.{name}", 1)
        return cell.get(f"queue.{name}", (cell.get(f"age.{name}"), update - 1 if update else None))

    cells = frame.drop_vars(set(frame.coords) - set(frame.dims)).to_dataframe().reset_index()
    for cell in cells.replace({"bad": "0", "good": "1"}).to_dict("records"):
        last = tuple(int(cell.get(f"channel.{name}", 0)) for name in model.names)
        found = costs(slots - cell["slot"], tuple(level(cell, name) for name in model.names), last)
        assert cell["value"] == pytest.approx(min(found.values()), abs=1e-11)
        first_best = next(own for own, cost in found.items() if cost <= min(found.values()) + 1e-11)
        assert cell["pick"] == ("+".join(model.names[user] for user in first_best) or "(idle)")


@pytest.mark.parametrize("given", TINY + WITH_MEMORY)
@pytest.mark.parametrize(("V", "discount"), [(1.3, 1), (0.7, 0.8), (0, 1)])
def test_every_value_and_pick_matches_brute_force(given, V, discount):
    assert_matches_brute_force(given, V, discount)


@pytest.mark.parametrize("seed", [101, 102, *map(slow, (100, *range(103, 108)))])
def test_any_combination_of_features_matches_brute_force(seed):
    assert_matches_brute_force(random_features(seed), 1.3, 0.9)


def test_a_batch_equals_single_solves():
    batch = aoi_jax.solve_frame(TINY[0], V=[0, 2], Z=[0, 1, 7])
    for V, Z in itertools.product([0, 2], [0, 1, 7]):
        xr.testing.assert_allclose(batch.sel(V=V, Z=Z), aoi_jax.solve_frame(TINY[0], V=V, Z=Z))


def test_bernoulli_channels_add_no_axis():
    frame = aoi_jax.solve_frame(config(3, 3, aoi(0.7), deadline(2, 1, 0.8, 0.3)), Z=1)
    assert frame["value"].dims == ("slot", "age.a", "queue.b", "channel.b")


def test_a_million_states():
    given = config(2, 20, aoi(0.9, 0.6, count=3), deadline(2, 1, 0.9, 0.6), aoi(0.5)) | {
        "max_age": 13
    }
    value = aoi_jax.solve_frame(given, V=1, Z=0)["value"].isel(slot=-1)
    assert value.size > 1e6
    # In the last slot, from age 12 on good channels, four ages reach 13 and the
    # best try saves 0.9 * 12.
    oldest = value.sel(
        {dim: "good" if "channel" in dim else 12 if "age" in dim else 0 for dim in value.dims}
    )
    assert oldest == pytest.approx(4 * 13 - 0.9 * 12)


@pytest.mark.parametrize(
    "arguments", [{}, {"Z": -1}, {"Z": np.nan}, {"Z": 1, "V": "much"}, {"Z": {"audio": 1}}]
)
def test_bad_prices_are_refused(arguments):
    with pytest.raises(aoi_jax.InputError, match=r"^[VZ]"):
        aoi_jax.solve_frame(paper(), **arguments)


def test_a_sweep_over_systems_is_refused():
    with pytest.raises(aoi_jax.InputError, match="takes one system"):
        aoi_jax.solve_frame("fig5", Z=1)
