"""The compiled kernel against the reference back end, and how a run says which it used."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax import lax

import aoi_jax
from aoi_jax import policies
from aoi_jax.compiler import cpu, llvm, program
from aoi_jax.model.actions import TIE_TOLERANCE
from aoi_jax.model.system import as_float32
from aoi_jax.policies.lagrangian import Lagrangian
from aoi_jax.simulation import episode
from aoi_jax.simulation.backends import CpuLanes
from aoi_jax.simulation.batch import set_up
from aoi_jax.simulation.counts import Counts
from aoi_jax.sweep.cli import command
from tests import pinned
from tests.checks import assert_same_results
from tests.compiler.harness import by_xla, compiled
from tests.systems import ALL_AT_ONCE, TINY, aoi, config, deadline, slow, small, system_of, write


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("random_traffic", "own"),
        slow("paper", "pfdpp"),
        slow("forty_users", "round_robin"),
        slow("separate_cycles", "optimal"),
        slow("costs", "every_frame"),
        slow("budgets", "lagrangian"),
        slow("all_at_once", "recalling"),
        slow("mixed_crowd", "psdpp"),
    ],
)
def test_the_reference_gives_the_pinned_digits(name, label):
    pinned.assert_as_pinned(name, label, backend="xla")


def test_each_built_in_policy_runs_where_the_dry_run_says(tmp_path, capsys):
    names = [
        name for name in policies.built_in_names() if name not in ("learned", "pfdpp", "lookahead")
    ]
    methods = ["table", "every_frame", "reuse"]
    solvers = [{"name": "pfdpp", "method": method, "label": method} for method in methods]
    given = small(policies=[*names, *solvers], slots=8)
    assert command([str(write(tmp_path / "all.yaml", given)), "--dry-run"]) == 0
    said = f"backend: llvm ({', '.join(names)}, table, every_frame); xla (reuse)"
    assert said in capsys.readouterr().out
    results = aoi_jax.run(given)
    assert results["backend"].values.tolist() == ["llvm"] * (len(names) + 2) + ["xla"]
    assert results.attrs["backend"] == "llvm, xla"


def test_the_reference_can_be_forced(tmp_path, capsys):
    path, out = write(tmp_path / "my.yaml", small()), tmp_path / "out"
    assert command([str(path), "--backend", "xla", "--dry-run"]) == 0
    assert "backend: xla (psdpp)" in capsys.readouterr().out
    assert command([str(path), "--backend", "XLA", "--no-plots", "--out", str(out)]) == 0
    forced = aoi_jax.load_results(out)
    assert forced["backend"] == "xla"
    assert_same_results(forced, aoi_jax.run(small()))
    with pytest.raises(aoi_jax.InputError, match=r"backend: 'fast' is not .* Use auto or xla"):
        aoi_jax.run(small(), backend="fast")


class Busy(aoi_jax.Policy):
    """Uses what users usually write."""

    def init(self, system):
        return {"key": jax.random.PRNGKey(1), "visits": jnp.zeros(system.max_age + 1, jnp.int32)}

    def step(self, system, seen, memory):
        key, fresh = jax.random.split(memory["key"])
        visits = memory["visits"].at[seen.age].add(1)
        features = jnp.stack([jnp.log(seen.age), jnp.exp(-seen.aoi_success), seen.age**0.7], 1)
        score = features @ jnp.array([1.0, -0.5, 0.3]) + jnp.argsort(seen.age) / visits[seen.age]
        score = lax.fori_loop(0, 3, lambda _, score: score + jnp.roll(score, 1) / 9, score)
        score = lax.cond(seen.slots_left > 1, jax.nn.softmax, jnp.tanh, score)
        noise = jax.random.normal(fresh, seen.age.shape) / 10
        urgency = jnp.where(seen.queue >= seen.slots_left, 2, seen.backlog / 9)
        return aoi_jax.Priorities(score + noise, urgency), {"key": key, "visits": visits}


@pytest.mark.parametrize("sensors", [slow(2), 7])
def test_what_users_usually_write_runs_on_the_kernel(sensors):
    users = aoi(0.9, 0.4, count=sensors), deadline(2, 1, 0.8)
    given = config(3, 12, *users, policies=[Busy()], slots=600, replicas=3)
    ours, reference = (aoi_jax.run(given, backend=backend) for backend in ("auto", "xla"))
    assert ours["backend"] == "llvm"
    assert_same_results(ours, reference)


class Wavy(aoi_jax.Policy):
    def step(self, system, seen, memory):
        return aoi_jax.Priorities(seen.age + jnp.sin(seen.frame), seen.backlog), memory


class WavyByFrame(Wavy):
    def init(self, system):
        return jnp.float32(0)

    def start_frame(self, system, seen, memory):
        return jnp.sin(seen.backlog[0])

    def step(self, system, seen, memory):
        return aoi_jax.Priorities(seen.age + memory, seen.backlog), memory


class WavyPsDPP(policies.built_in_class("psdpp")):
    step = Wavy.step


def sweep_warnings(given, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = aoi_jax.run(given, **options)
    return results, [str(warning.message) for warning in caught if "XLA" in str(warning.message)]


@pytest.mark.parametrize("policy", [Wavy(), slow(WavyByFrame()), slow(WavyPsDPP())])
def test_anything_else_runs_on_xla_with_one_line(policy):
    given = small(policies=[policy], sweep={"V": [1, 2], "seed": [1, 2]})
    results, lines = sweep_warnings(given)
    reason = "runs on XLA, which is slower, because the compiler does not support sin."
    assert lines == [f"{type(policy).__name__} {reason}"]
    assert (results["backend"] == "xla").all()
    forced, lines = sweep_warnings(given, backend="xla")
    assert not lines
    assert_same_results(results, forced)


def test_a_nan_passes_through_a_maximum_on_both_back_ends():
    class Clipped(aoi_jax.Policy):
        def step(self, system, seen, memory):
            nan = jnp.sqrt(-seen.coins[0] - 1)
            large = jnp.maximum(nan, 9.0), jnp.maximum(9.0, nan), jnp.minimum(nan, 9.0)
            return aoi_jax.Priorities(jnp.stack(large), 0), memory

    given = config(1, 4, aoi(1, count=3), deadline(1, 0.5, 1), policies=[Clipped()], slots=20)
    for backend in ("auto", "xla"):
        assert (aoi_jax.run(given, backend=backend)["throughput"] == 1).all()


@pytest.mark.parametrize("replicas", [1, 3, slow(6), 17, slow(50)])
def test_a_replica_does_not_depend_on_how_many_there_are(replicas):
    given = small(sweep={"V": [0.5, 3]})
    some, many = (aoi_jax.run(given | {"replicas": count}, devices=1) for count in (replicas, 64))
    by_replica = [name for name in many if "replica" in many[name].dims]
    xr.testing.assert_equal(some[by_replica], many[by_replica].isel(replica=slice(replicas)))


def test_points_that_share_their_draws_get_the_digits_of_lone_ones():
    given = ALL_AT_ONCE | {"policies": ["psdpp"], "slots": 700, "warmup": 50, "replicas": 3}
    together = aoi_jax.run(given | {"sweep": {"V": [0.1, 1, 9]}}, devices=1)
    alone = [aoi_jax.run(given | {"sweep": {"V": [V]}}, devices=1) for V in (0.1, 1, 9)]
    xr.testing.assert_equal(together, xr.concat(alone, "V"))


class LastBits(aoi_jax.Policy):
    """Its picks follow the last bit of a sum whose first term is the same at every point."""

    def step(self, system, seen, memory):
        total = jnp.linspace(1, 2, 9, dtype="f4") * np.float32(0.1) + system.weight / 64
        return aoi_jax.Priorities(seen.age * (1 + total.view(jnp.int32) % 2), 0), memory


def test_rounding_does_not_depend_on_the_other_points():
    given = config(1, 30, aoi(0.8, count=9), policies=[LastBits()], slots=200, replicas=2)
    together, alone = (aoi_jax.run(given | {"sweep": {"V": V}}, devices=1) for V in ([1, 2], [1]))
    xr.testing.assert_equal(together.sel(V=[1]), alone)


def test_the_back_ends_can_differ_only_at_a_near_tie():
    """XLA approximates `log`, and fuses products into sums, so `lagrangian` rounds differently.

    Its priorities still agree to a few parts in a million of the largest. A pick can therefore
    differ only if two users' priorities are about that close.
    """
    system = system_of(TINY[1])
    policy, narrow = Lagrangian().scheduler(system).policy, as_float32(system)
    first = episode.observation(narrow, episode.begin(narrow, (jnp.uint32(0), jnp.uint32(0))))

    def priorities(shared, backlogs):
        return jnp.concatenate(
            shared[0].step(shared[1], first._replace(backlogs=backlogs), None)[0]
        )

    backlogs = np.random.default_rng(0).uniform(0, 400, (2, 5000)).astype("f4")
    ours, theirs = (
        compiled(priorities, (policy, narrow), backlogs, 8),
        by_xla(priorities, (policy, narrow), backlogs),
    )
    assert (np.abs(ours - theirs) <= 3 * TIE_TOLERANCE * np.abs(theirs).max(axis=0)).all()
    assert len(np.unique(ours[-1])) > 1000


@pytest.mark.parametrize(
    ("triple", "processor", "lanes", "register"),
    [
        ("aarch64-unknown-linux-gnu", "neoverse-n1", 8, "v0.4s"),
        slow("arm64-apple-darwin", "apple-m1", 8, ".4s"),
        slow("x86_64-unknown-linux-gnu", "skylake-avx512", 16, "zmm"),
    ],
)
def test_a_rollout_compiles_for_other_processors(triple, processor, lanes, register):
    system = system_of(ALL_AT_ONCE)
    schedulers = [policies.built_in_policy("psdpp", {}).scheduler(system)] * 2
    with jax.enable_x64(True):
        batch = set_up(schedulers, [system] * 2, [0], range(lanes), Counts.at_start(system))
        built = program.build(*CpuLanes.traceable(batch), lanes, lanes)
    machine = llvm.target_machine(triple, processor)
    assert register in machine.emit_assembly(llvm.optimised(cpu.module_text(built), machine))
