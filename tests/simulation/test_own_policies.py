"""A user's own policy can be loaded from a file and swept, and its mistakes are explained."""

import json
import os
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax import Policy, Priorities, policies
from aoi_jax.sweep.cli import command
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.policy_entries import user_classes
from tests.sample_policies import Persistent, Power, policy_file
from tests.systems import (
    RANDOM_TRAFFIC,
    TINY_SYSTEMS,
    V1,
    aoi,
    config,
    deadline,
    read_csv,
    run_and_warnings,
    small,
    write_config,
)


@pytest.mark.slow
def test_a_file_from_the_command_with_a_swept_option(tmp_path, capsys):
    settings = small(policies=[{"name": "power", "label": "=A $b$ (v1.0)"}, "psdpp"])
    arguments = [
        str(write_config(tmp_path / "my.yaml", settings)),
        "--no-plots",
        "--out",
        str(tmp_path),
    ]
    assert command(arguments) == 2
    assert "add --policies FILE" in capsys.readouterr().err
    key = "policies.=A $b$ (v1.0).alpha"
    file = str(policy_file(tmp_path, "helper_of_mine"))
    write_config(tmp_path / "my.yaml", settings | {"sweep": {key: [0.5, 2]}})
    assert command([*arguments, "--policies", file]) == 0
    rows = read_csv(tmp_path / "summary.csv")
    assert rows["policy"].tolist() == ["'=A $b$ (v1.0)", "psdpp"] * 2
    direct = aoi_jax.run(small(), policies=[Power(0.5), {"name": Power, "alpha": 2, "label": "2"}])
    assert rows["aoi"][::2].tolist() == aoi_jax.summary(direct)["aoi"].tolist()
    assert rows["aoi"][1] == rows["aoi"][3]
    entries = json.loads(direct.attrs["config"])["policies"]
    assert [entry["alpha"] for entry in entries] == [0.5, 2]
    assert aoi_jax.load_results(tmp_path)[key].values.tolist() == [0.5, 2]


def test_a_config_alone_runs_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("open('ran', 'w')")
    for name in ("mine.py", "mine.Power", "mine:Power"):
        with pytest.raises(aoi_jax.InputError, match="is not a policy"):
            aoi_jax.load_config(small(policies=[name]))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Give the path of a Python file"),
        ("x = 1", "holds no policy"),
        ("\nx = (", r"mine.py:2 `x = \(`: SyntaxError"),
        ("\n\nimport missing_module", "mine.py:3 `import missing_module`: ModuleNotFoundError"),
    ],
)
def test_a_file_that_cannot_be_used(text, message, tmp_path):
    if text:
        (tmp_path / "mine.py").write_text(text)
    with pytest.raises(aoi_jax.InputError, match=message):
        user_classes([str(tmp_path / "mine.py")])


def test_a_module_by_its_name():
    assert user_classes(["tests.policies.test_policies"])["Alternate"].__name__ == "Alternate"


def test_an_option_that_is_a_string_can_be_swept():
    methods = ["reuse", "every_frame"]
    sweep = read_sweep(small(), {"policies": "pfdpp", "policies.pfdpp.method": methods})
    assert [planner.method for planner in sweep.planners[0]] == methods


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("policies.Powr.alpha", "no policy has the label 'Powr'. Did you mean 'Power'"),
        ("policies.Power.alfa", "is not an option of Power. Did you mean 'alpha'"),
        ("policies.learned.steps", "0 is out of range"),
        ("policies.Power", "Write policies.LABEL.OPTION"),
    ],
)
def test_an_option_that_cannot_be_swept(key, message):
    with pytest.raises(aoi_jax.InputError, match=f"sweep.{key}: .*{message}"):
        aoi_jax.load_config(small(policies=[Power(), "learned"], sweep={key: [1, 0]}))


def test_a_file_is_looked_for_beside_the_config(tmp_path):
    shutil.copy(V1 / "run/learned.npz", tmp_path)
    path = write_config(
        tmp_path / "my.yaml", small(policies=[{"name": "learned", "file": "learned.npz"}])
    )
    assert os.path.samefile(read_sweep(path).policies[0].policy.file, tmp_path / "learned.npz")


def policy_with(step, **methods):
    """Return a policy of a new class `Mine` that has these methods."""
    return type("Mine", (Policy,), {"step": step, **methods})()


def valid(seen):
    """Return priorities that have no mistake."""
    return Priorities(seen.age, seen.backlog)


# Each case is a `step` and a pattern for its error. `m` is the memory. A `step` must fit on one
# line, because the test expects the error to name that line.
MISTAKES = [
    (lambda self, system, seen, memory: valid(seen), "returns no memory. End it with"),
    (lambda self, system, seen, memory: None, "does not return priorities and memory"),
    (lambda self, system, seen, memory: (memory, valid(seen)), "returns the memory first"),
    (lambda self, system, seen, memory: (valid(seen)[::-1], memory), "They look swapped"),
    (lambda self, system, seen, m: ((jnp.ones(5), 0), m), r"shape \[5\], for 3 such users"),
    (lambda self, system, seen, m: ((None, 0), m), "are not numbers"),
    (lambda self, system, seen, m: (valid(seen).only(jnp.ones(2)), m), "masks of `only`"),
    (lambda self, system, seen, m: (valid(seen), seen.age), r"int\[3\], but it began as None"),
    (lambda self, system, seen, m: (1 if seen.age[0] > 1 else 0, m), "Use jnp.where"),
    (lambda self, system, seen, m: (np.sqrt(seen.age), m), "NumPy cannot take"),
    (lambda self, system, seen, m: (float(seen.age[0]), m), "needs a plain number"),
    (lambda self, system, seen, m: (seen.ages, m), "no field 'ages'. Did you mean 'age'"),
    (lambda self, system, seen, m: (system.weights, m), "Did you mean 'weight'"),
    (lambda self, system, seen, m: (seen.age + seen.queue, m), "incompatible shapes"),
    (lambda self, seen: valid(seen), r"Define it as step\(self, system, seen, memory\)"),
]
# The two kinds of user differ in number, so that swapped priorities can be noticed.
UNEVEN = config(2, 3, aoi(0.5, count=3), deadline(1, 0.1, 0.5, count=2), slots=20, replicas=2)


@pytest.mark.parametrize(("step", "message"), MISTAKES)
def test_a_mistake_gets_an_error_of_one_line(step, message):
    with pytest.raises(aoi_jax.InputError, match=message) as caught:
        aoi_jax.run(UNEVEN, policies=[policy_with(step)])
    line = step.__code__.co_firstlineno
    assert str(caught.value).startswith(f"Mine.step: test_own_policies.py:{line} `")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"prepare": lambda self, system: None}, "Mine.prepare: .* returns no policy"),
        ({"prepare": lambda self, system: 1 // 0}, "Mine.prepare: .*ZeroDivisionError"),
        ({"init": lambda self, system: "a"}, "Mine.init: .*more than numbers"),
        ({"start_frame": lambda self, system, seen, memory: 1}, "Mine.start_frame: .*began as"),
        ({"init": lambda self, system: 0}, r"Mine.step: .*float\[\], but it began as int\[\]"),
    ],
)
def test_a_mistake_in_another_method(methods, message):
    policy = policy_with(lambda self, system, seen, memory: (valid(seen), memory + 0.5), **methods)
    with pytest.raises(aoi_jax.InputError, match=message):
        aoi_jax.action_table(small(), policy, Z=1)


def assert_step_warning(warned, pattern):
    """Assert that `step` got one warning, which matches the pattern, or none if that is None."""
    about_step = [text for text in warned if text.startswith("Mine.step")]
    if pattern is None:
        assert about_step == []
    else:
        (warning,) = about_step
        assert re.search(pattern, warning)


@pytest.mark.parametrize(
    ("priority", "message"),
    [
        (lambda seen: 0 * seen.age / 0, "all aoi priorities are NaN"),
        (lambda seen: seen.coins[0] * seen.backlog / seen.backlog, None),
    ],
)
def test_a_silent_mistake_gets_a_warning(priority, message):
    policy = policy_with(lambda self, system, seen, memory: (Priorities(priority(seen), 1), memory))
    _, warned = run_and_warnings(small(slots=8), policies=[policy])
    assert_step_warning(warned, message)


def test_a_warning_from_a_trace_points_at_the_callers_line():
    policy = policy_with(lambda self, system, seen, memory: (Priorities(np.nan, 1), memory))
    with pytest.warns(aoi_jax.SweepWarning, match="are NaN") as caught:
        aoi_jax.trace(small(), policy, slots=2)
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize(
    ("priorities", "message"),
    [
        (lambda seen: (seen.age, seen.backlog.max()), "one priority for all 2 deadline users"),
        (lambda seen: (jnp.searchsorted(jnp.sort(seen.age), 2 * seen.age), 0), None),
        (lambda seen: Priorities(1, 0).only(aoi=seen.age == seen.age.max()), None),
    ],
)
def test_one_priority_for_several_users_gets_a_warning(priorities, message):
    policy = policy_with(lambda self, system, seen, memory: (priorities(seen), memory))
    _, warned = run_and_warnings(UNEVEN, policies=[policy])
    assert_step_warning(warned, message)


@pytest.mark.parametrize("parent", ["lagrangian", "pfdpp", "learned", "randomized", "whittle"])
def test_a_step_that_a_built_in_parent_would_not_call(parent):
    class Child(policies.built_in_class(parent)):
        step = Power.step

    cost = {"cost": {"power": 2}} if parent == "whittle" else {}
    with pytest.raises(aoi_jax.InputError, match=r"Child\.step: .* would never run, since"):
        aoi_jax.run(config(1, 4, aoi(0.5, **cost)), policies=[Child()])


@pytest.mark.slow
def test_an_action_table_of_a_policy_that_prints(capfd):
    def step(self, system, seen, memory):
        jax.debug.print("age {}", seen.age)
        return valid(seen), memory

    table = aoi_jax.action_table(small(), policy_with(step), Z=3)
    xr.testing.assert_equal(table, aoi_jax.action_table(small(), Power(), Z=3))
    assert "age [5]" in capfd.readouterr().out


class Shuffles(Policy):
    """Gives the AoI users random priorities, from a key in its memory."""

    key: jax.Array

    def init(self, system):
        return {"key": self.key}

    def step(self, system, seen, memory):
        coin = (seen.coins[0] * 2**24).astype(int)
        key, subkey = jax.random.split(jax.random.fold_in(memory["key"], coin))
        return Priorities(jax.random.uniform(subkey, seen.age.shape), seen.backlog), {"key": key}


def test_a_typed_key_draws_as_an_untyped_one():
    keys = {"typed": jax.random.key(3), "untyped": jax.random.PRNGKey(3)}
    entries = [{"name": Shuffles(key), "label": label} for label, key in keys.items()]
    results = aoi_jax.run(UNEVEN | {"slots": 200}, policies=entries)
    np.testing.assert_array_equal(*results["mean_age"])
    assert (results["backend"] == "llvm").all()
    assert (results["schedule_share"].sum("slot") > 0).all()


class Patient(Policy):
    """Leaves a slot idle unless some age is at least 3."""

    def step(self, system, seen, memory):
        return Priorities(seen.age, 0).only(aoi=seen.age >= 3), memory


@pytest.mark.parametrize("keys", [{}, {"transmissions": 2}])
def test_a_policy_can_idle(keys):
    settings = config(1, 9, aoi(1, count=2), slots=300, warmup=30, replicas=1, **keys)
    assert aoi_jax.run(settings, policies=[Patient()])["aoi"].item() == pytest.approx(2)


@pytest.mark.parametrize(
    "settings",
    [RANDOM_TRAFFIC, pytest.param(TINY_SYSTEMS[1] | {"transmissions": 2}, marks=pytest.mark.slow)],
)
def test_a_policy_sees_the_last_slot(settings):
    """`Persistent` retries a failed transmission, both in a trace and in a sweep."""
    path = aoi_jax.trace(settings, Persistent(), slots=400)
    lost = (path["picked"] & ~path["delivered"]).shift(time=1, fill_value=False)
    waiting = path["queue"].rename(deadline_user="user").reindex(user=path["user"], fill_value=1)
    retries = lost & (waiting > 0)
    assert retries.sum() > 30
    assert path["picked"].values[retries.values].all()
    frames = int(path["frame"].max())
    mean_length = 3 if settings["frame_length"] == 3 else 3.4
    results = aoi_jax.run(
        settings | {"slots": int(frames * mean_length), "replicas": 1}, policies=[Persistent()]
    )
    xr.testing.assert_allclose(
        results["mean_age"].isel(policy=0, replica=0, drop=True),
        path["age"][path["frame"] < frames].mean("time").drop_vars("policy"),
    )
