"""The `learned` policy: its training, and the file that holds a trained one."""

import re

import numpy as np
import pytest
import xarray as xr

import aoi_jax
from tests.systems import FOUR_USERS, RANDOM_TRAFFIC

SHORT_TRAINING = {"steps": 300, "width": 8}
SYSTEM = RANDOM_TRAFFIC | {"slots": 4000, "replicas": 16}
OPTIMUM_OF_FOUR = 5.45310


@pytest.fixture(scope="module")
def saved_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("learned") / "policy.npz"
    aoi_jax.train(SYSTEM, path, **SHORT_TRAINING)
    return path


def run_from_file(path, **changes):
    return aoi_jax.run(
        aoi_jax.load_config(SYSTEM, changes), policies=[{"name": "learned", "file": path}]
    )


@pytest.mark.slow
def test_a_short_training_comes_within_one_percent_of_the_optimum():
    results = aoi_jax.run(
        FOUR_USERS
        | {"policies": [{"name": "learned", "steps": 1500}], "replicas": 16, "slots": 3e5}
    )
    assert results["status"].item() == "ok"
    assert results["aoi"].mean() < 1.01 * OPTIMUM_OF_FOUR


@pytest.mark.slow
def test_a_sweep_trains_once_and_reproducibly(saved_file, tmp_path, capsys):
    scenario = SYSTEM | {
        "policies": [{"name": "learned", **SHORT_TRAINING}],
        "sweep": {"V": [1, 10]},
    }
    results = aoi_jax.run(scenario, out=tmp_path, plots=False, progress=True)
    assert len(re.findall("Training.*: done", capsys.readouterr().err)) == 1
    xr.testing.assert_equal(results.sel(V=10, drop=True), run_from_file(saved_file))
    xr.testing.assert_equal(run_from_file(tmp_path / "learned.npz"), run_from_file(saved_file))
    # The stored network also serves a new V.
    aoi_jax.run(aoi_jax.load_config(scenario, {"V": [3]}), out=tmp_path, plots=False, progress=True)
    assert "Training" not in capsys.readouterr().err


@pytest.mark.slow
def test_a_replica_does_not_depend_on_the_others(saved_file):
    np.testing.assert_array_equal(
        run_from_file(saved_file, replicas=3)["aoi"],
        run_from_file(saved_file, replicas=40)["aoi"][:, :3],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "parameter"),
    [
        ({"max_age": 5}, "max_age"),
        ({"users.a.channel.p11": 0.5}, "channels"),
        ({"users.b.target": 0.5}, "targets"),
        ({"users.a.count": 2}, "AoI users"),
    ],
)
def test_another_system_is_refused(saved_file, change, parameter):
    with pytest.raises(
        aoi_jax.InputError, match=f"policy.npz was trained on a system with different .*{parameter}"
    ):
        run_from_file(saved_file, **change)


@pytest.mark.slow
def test_bad_files_are_refused(saved_file, tmp_path):
    with np.load(saved_file, allow_pickle=False) as archive:
        arrays = dict(archive)
    (tmp_path / "truncated.npz").write_bytes(saved_file.read_bytes()[:900])
    np.savez(tmp_path / "pickled.npz", **arrays | {"scale": np.array({}, object)})
    np.savez(tmp_path / "newer.npz", **arrays | {"format_version": 99})
    for name, message in [
        ("truncated", "damaged"),
        ("pickled", "damaged"),
        ("newer", "newer aoi_jax"),
        ("absent", "cannot be read"),
    ]:
        with pytest.raises(aoi_jax.InputError, match=message):
            run_from_file(tmp_path / f"{name}.npz")
    with pytest.raises(aoi_jax.InputError, match="cannot be created"):
        aoi_jax.train(SYSTEM, saved_file)


@pytest.mark.slow
def test_labels_that_give_one_file_name_each_get_a_file(tmp_path):
    policies = [
        {"name": "learned", "label": label, "steps": 1, "width": 8, "seed": seed}
        for seed, label in enumerate(["a/b", "a:b", "a?b"])
    ]
    aoi_jax.run(SYSTEM | {"slots": 8}, policies=policies, out=tmp_path, plots=False)
    assert len({file.read_bytes() for file in tmp_path.glob("*.npz")}) == 3
