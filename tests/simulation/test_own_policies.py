"""A user's own policy: from the command, with swept options, and with mistakes."""

import json
import os
import random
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
from tests.pinned import V1
from tests.sample_policies import Persistent, Power, policy_file
from tests.systems import (
    RANDOM_TRAFFIC,
    TINY,
    aoi,
    config,
    deadline,
    read_csv,
    run_and_warnings,
    small,
    write,
)


@pytest.mark.slow
def test_a_file_from_the_command_with_a_swept_option(tmp_path, capsys):
    given = small(policies=[{"name": "power", "label": "=A $b$ (v1.0)"}, "psdpp"])
    arguments = [str(write(tmp_path / "my.yaml", given)), "--no-plots", "--out", str(tmp_path)]
    assert command(arguments) == 2
    assert "add --policies FILE" in capsys.readouterr().err
    key, file = "policies.=A $b$ (v1.0).alpha", str(policy_file(tmp_path, "helper_of_mine"))
    write(tmp_path / "my.yaml", given | {"sweep": {key: [0.5, 2]}})
    assert command([*arguments, "--policies", file]) == 0
    rows = read_csv(tmp_path / "summary.csv")
    assert rows["policy"].tolist() == ["'=A $b$ (v1.0)", "psdpp"] * 2
    direct = aoi_jax.run(small(), policies=[Power(0.5), {"name": Power, "alpha": 2, "label": "2"}])
    assert rows["aoi"][::2].tolist() == aoi_jax.summary(direct)["aoi"].tolist()
    assert rows["aoi"][1] == rows["aoi"][3]
    assert [own["alpha"] for own in json.loads(direct.attrs["config"])["policies"]] == [0.5, 2]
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


def test_words_can_be_swept():
    change = {"policies": "pfdpp", "policies.pfdpp.method": ["reuse", "every_frame"]}
    assert [own.method for own in read_sweep(small(), change).planners[0]] == change[
        "policies.pfdpp.method"
    ]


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
    path = write(tmp_path / "my.yaml", small(policies=[{"name": "learned", "file": "learned.npz"}]))
    assert os.path.samefile(read_sweep(path).policies[0].policy.file, tmp_path / "learned.npz")


def rule(step, **methods):
    return type("Mine", (Policy,), {"step": step, **methods})()


def usual(seen):
    return Priorities(seen.age, seen.backlog)


MISTAKES = [
    (lambda self, system, seen, memory: usual(seen), "returns no memory. End it with"),
    (lambda self, system, seen, memory: None, "does not return priorities and memory"),
    (lambda self, system, seen, memory: (memory, usual(seen)), "returns the memory first"),
    (lambda self, system, seen, memory: (usual(seen)[::-1], memory), "They look swapped"),
    (lambda self, system, seen, m: ((jnp.ones(5), 0), m), r"shape \[5\], for 3 such users"),
    (lambda self, system, seen, m: ((None, 0), m), "are not numbers"),
    (lambda self, system, seen, m: (usual(seen).only(jnp.ones(2)), m), "masks of `only`"),
    (lambda self, system, seen, m: (usual(seen), seen.age), r"int\[3\], but it began as None"),
    (lambda self, system, seen, m: (1 if seen.age[0] > 1 else 0, m), "Use jnp.where"),
    (lambda self, system, seen, m: (np.sqrt(seen.age), m), "NumPy cannot take"),
    (lambda self, system, seen, m: (float(seen.age[0]), m), "needs a plain number"),
    (lambda self, system, seen, m: (seen.ages, m), "no field 'ages'. Did you mean 'age'"),
    (lambda self, system, seen, m: (system.weights, m), "Did you mean 'weight'"),
    (lambda self, system, seen, m: (seen.age + seen.queue, m), "incompatible shapes"),
    (lambda self, seen: usual(seen), r"Define it as step\(self, system, seen, memory\)"),
]
UNEVEN = config(2, 3, aoi(0.5, count=3), deadline(1, 0.1, 0.5, count=2), slots=20, replicas=2)


@pytest.mark.parametrize(("step", "message"), MISTAKES)
def test_a_mistake_gets_one_line(step, message):
    with pytest.raises(aoi_jax.InputError, match=message) as caught:
        aoi_jax.run(UNEVEN, policies=[rule(step)])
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
    policy = rule(lambda self, system, seen, memory: (usual(seen), memory + 0.5), **methods)
    with pytest.raises(aoi_jax.InputError, match=message):
        aoi_jax.action_table(small(), policy, Z=1)


@pytest.mark.parametrize(
    ("priority", "message"),
    [
        (lambda seen: 0 * seen.age / 0, "all aoi priorities are NaN"),
        (lambda seen: np.random.rand() < 2, "same number"),
        (lambda seen: np.random.default_rng().random(), "same number"),
        (lambda seen: random.random(), "same number"),
        (lambda seen: seen.coins[0] * seen.backlog / seen.backlog, None),
    ],
)
def test_a_silent_mistake_gets_a_warning(priority, message):
    policy = rule(lambda self, system, seen, memory: (Priorities(priority(seen), 1), memory))
    _, warned = run_and_warnings(small(slots=8), policies=[policy])
    found = [own for own in warned if own.startswith("Mine.step")]
    assert [bool(re.search(message or "", own)) for own in found] == [True] * bool(message)


@pytest.mark.parametrize(
    ("priorities", "message"),
    [
        (lambda seen: (jnp.argmax(seen.age), seen.backlog), "one priority for all 3 aoi users"),
        (lambda seen: (seen.age, seen.backlog.max()), "one priority for all 2 deadline users"),
        (lambda seen: (seen.age * seen.age[3], 0), "index 3 of an array over 3 users"),
        (lambda seen: (seen.age.at[seen.age.argmax() + 3].set(9), 0), "array over 3 users"),
        (lambda seen: (seen.age, seen.queue * seen.backlog[seen.frame % 3]), "over 2 users"),
        (lambda seen: (seen.age * seen.age[-1] * jnp.arange(7)[5 * seen.age], 0), None),
        (lambda seen: (jnp.searchsorted(jnp.sort(seen.age), 2 * seen.age), 0), None),
        (lambda seen: Priorities(1, 0).only(aoi=seen.age == seen.age.max()), None),
    ],
)
def test_a_mistake_about_users_gets_a_warning(priorities, message):
    policy = rule(lambda self, system, seen, memory: (priorities(seen), memory))
    _, warned = run_and_warnings(UNEVEN, policies=[policy])
    found = [text for text in warned if text.startswith("Mine.step")]
    assert [bool(re.search(message or "", text)) for text in found] == [True] * bool(message)


@pytest.mark.parametrize("parent", ["lagrangian", "pfdpp", "learned", "randomized", "whittle"])
def test_a_step_that_a_built_in_parent_would_not_call(parent):
    class Child(policies.built_in_class(parent)):
        step = Power.step

    cost = {"cost": {"power": 2}} if parent == "whittle" else {}
    with pytest.raises(aoi_jax.InputError, match=r"Child\.step: .* would never run, since"):
        aoi_jax.run(config(1, 4, aoi(0.5, **cost)), policies=[Child()])


def test_an_action_table_of_a_policy_that_prints(capfd):
    def step(self, system, seen, memory):
        jax.debug.print("age {}", seen.age)
        return usual(seen), memory

    table = aoi_jax.action_table(small(), rule(step), Z=3)
    xr.testing.assert_equal(table, aoi_jax.action_table(small(), Power(), Z=3))
    assert "age [5]" in capfd.readouterr().out


class Shuffles(Policy):
    key: jax.Array

    def init(self, system):
        return {"key": self.key}

    def step(self, system, seen, memory):
        key, now = jax.random.split(memory["key"])
        return Priorities(jax.random.uniform(now, seen.age.shape), seen.backlog), {"key": key}


def test_a_typed_key_draws_as_an_untyped_one():
    keys = {"typed": jax.random.key(3), "untyped": jax.random.PRNGKey(3)}
    both = [{"name": Shuffles(key), "label": label} for label, key in keys.items()]
    results = aoi_jax.run(UNEVEN | {"slots": 200}, policies=both)
    np.testing.assert_array_equal(*results["mean_age"])
    assert (results["backend"] == "llvm").all()
    assert (results["schedule_share"].sum("slot") > 0).all()


class Patient(Policy):
    def step(self, system, seen, memory):
        return Priorities(seen.age, 0).only(aoi=seen.age >= 3), memory


@pytest.mark.parametrize("keys", [{}, {"transmissions": 2}])
def test_a_policy_can_idle(keys):
    given = config(1, 9, aoi(1, count=2), slots=300, warmup=30, replicas=1, **keys)
    assert aoi_jax.run(given, policies=[Patient()])["aoi"].item() == pytest.approx(2)


@pytest.mark.parametrize(
    "given", [RANDOM_TRAFFIC, pytest.param(TINY[1] | {"transmissions": 2}, marks=pytest.mark.slow)]
)
def test_a_policy_sees_the_last_slot(given):
    path = aoi_jax.trace(given, Persistent(), slots=400)
    lost = (path["picked"] & ~path["delivered"]).shift(time=1, fill_value=False)
    waiting = path["queue"].rename(deadline_user="user").reindex(user=path["user"], fill_value=1)
    again = lost & (waiting > 0)
    assert again.sum() > 30
    assert path["picked"].values[again.values].all()
    frames = int(path["frame"].max())
    length = 3 if given["frame_length"] == 3 else 3.4
    results = aoi_jax.run(
        given | {"slots": int(frames * length), "replicas": 1}, policies=[Persistent()]
    )
    xr.testing.assert_allclose(
        results["mean_age"].isel(policy=0, replica=0, drop=True),
        path["age"][path["frame"] < frames].mean("time").drop_vars("policy"),
    )
