import itertools

import numpy as np
import pytest
import xarray as xr

import aoi_jax
from tests.brute_force import Model
from tests.systems import TINY, aoi, config, deadline, paper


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


@pytest.mark.parametrize("given", TINY + WITH_MEMORY)
@pytest.mark.parametrize(("V", "discount"), [(1.3, 1), (0.7, 0.8), (0, 1)])
def test_every_value_and_pick_matches_brute_force(given, V, discount):
    model = Model(given)
    Z = {model.names[j]: 2.5 + j for j in model.deadline}
    frame = aoi_jax.solve_frame(given | {"discount": discount}, V=V, Z=Z)
    costs, slots = model.frame_costs(V, Z, discount), max(model.lengths)
    for cell in (
        frame.drop_vars(set(frame.coords) - set(frame.dims))
        .to_dataframe()
        .reset_index()
        .to_dict("records")
    ):
        levels = tuple(cell.get(f"age.{name}", cell.get(f"queue.{name}")) for name in model.names)
        last = tuple(int(cell.get(f"channel.{name}") == "good") for name in model.names)
        found = costs(slots - cell["slot"], levels, last)
        assert cell["value"] == pytest.approx(min(found.values()), abs=1e-11)
        first_best = next(
            user for user, cost in found.items() if cost <= min(found.values()) + 1e-11
        )
        assert cell["pick"] == ("(idle)" if first_best is None else model.names[first_best])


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
