"""Each mistake in a researcher's own model is refused in one line, and nothing else is."""

import itertools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax
from aoi_jax.model.mdp import program
from aoi_jax.model.own_model import guard, reachable
from aoi_jax.storage.memo import Memo
from aoi_jax.usercode import outside_draws
from tests.own_models import VersionAge, own
from tests.systems import aoi, assert_agrees, config, slow, system_of

LOSSY = {"p": 0.5}
GENERATOR = np.random.default_rng(0)
ENERGIES = {"sned": 2}


class Age(aoi_jax.UserModel):
    max_age: int
    rate: float = 0.5

    def variables(self):
        return {"age": range(1, self.max_age + 1)}

    def outcomes(self, state, action, delivered):
        return {"age": 1 if delivered else jnp.minimum(state["age"] + 1, self.max_age)}

    def cost(self, state):
        return state["age"]


def model(parent=Age, **methods):
    return type("Mine", (parent,), methods | {"__module__": __name__})


def refusal(run_config):
    with pytest.raises(aoi_jax.InputError) as caught:
        system_of(run_config)
    assert "\n" not in str(caught.value)
    assert caught.value.path[:2] == ("users", "a")
    return caught.value.problem


def overwrite(self, state, action, delivered):
    state["age"] = 1


def older(state):
    return jnp.minimum(state["age"] + 1, 4)


def python_cost(self, state):
    return jax.pure_callback(np.float32, jax.ShapeDtypeStruct((), np.float32), state["age"])


@pytest.mark.parametrize(
    ("method", "function", "expected"),
    [
        ("cost", lambda _, s: 1 if s["age"] > 2 else 0, "Use jnp.where"),
        ("cost", lambda _, s: np.log(s["age"]), "NumPy cannot take"),
        ("cost", lambda _, s: None, "returns None. Return one number"),
        ("cost", lambda _, s: jnp.ones(2), r"array of shape \[2\]"),
        ("cost", lambda _, s: s["aeg"], "no variable 'aeg'. Did you mean 'age'"),
        ("cost", lambda _, s: {}["age"], "KeyError: 'age'. Fix that line"),
        ("cost", lambda _, s: s.age, r"Read it as state\['age'\]"),
        ("cost", lambda _: 1, r"Define it as cost\(self, state\)"),
        ("cost", lambda _, s: np.random.rand(), "draws a random number"),
        ("cost", lambda _, s: np.random.default_rng().random(), "draws a random number"),
        ("cost", lambda _, s: jax.random.uniform(jax.random.key(0)), "draws a random number"),
        ("cost", lambda _, s: GENERATOR.random() < 2, "draws a random number"),
        ("success", lambda _, s, a: 0.5 if a == "sned" else 1, "'sned', .* Did you mean 'send'"),
        ("success", lambda _, s, a: 0.5 if a != "transmit" else 1, "action 'transmit', which"),
        ("success", lambda _, s, a: 0.5 if a == 1 else 1, "tests for the action"),
        ("energy", lambda _, s, a: a in ("idle", "Send"), "action 'Send'"),
        ("energy", lambda _, s, a: a in {"sned", "idle"}, "action 'sned'"),
        ("energy", lambda _, s, a: ENERGIES.get(a, 1), "action 'sned'"),
        ("drops", lambda _, s, a, d: a.startswith("sn"), "action 'sn'"),
        ("outcomes", lambda _, s, a, d: {"age": 1 + (a == "idel")}, "Did you mean 'idle'"),
        ("cost", lambda _, s: jnp.arange(3)[s["age"] - 1], "age=4, .*past the end .* of 3 entries"),
        slow("allowed", lambda _, s, a: jnp.ones(4)[s["age"]] > 0, "age=4, for 'send', .*past"),
        slow("success", lambda _, s, a: jnp.take(jnp.ones(2), s["age"]), "age=2, .*past the end"),
        slow("outcomes", lambda _, s, a, d: {"age": jnp.arange(1, 5)[s["age"]]}, "age=4, .*past"),
        slow("frame_start", lambda _, s: [(jnp.ones(2)[s["age"]], {})], "age=2, .*past the end"),
        ("cost", python_cost, "calls back into Python"),
        ("variables", lambda _: ["age"], "returns no variables"),
        ("variables", lambda _: {"age": 4}, "Give a range"),
        ("variables", lambda _: {"age": range(0, 8, 2)}, "Give a range"),
        ("variables", lambda _: {"age": range(-1, 3)}, "Shift or shorten"),
        ("variables", lambda _: {"channel": range(2)}, "'channel' is taken"),
        ("actions", lambda _: "send", "list of names"),
        ("actions", lambda _: ["idle", "send"], "List only the ways to send"),
        ("actions", lambda _: [], "returns no name"),
        ("start", lambda _: {"age": 0}, "starts 'age' at 0. Use a whole number from 1 to 4"),
        ("start", lambda _: [(0.5, {"age": 1})], "with sum 1"),
        ("allowed", lambda self, s, a: self.rate, "returns a float"),
        ("allow", lambda _, s, a: False, "never called. Name it 'allowed'"),
        ("outcomes", lambda _, s, a, d: None, "for 'idle', it returns None"),
        ("outcomes", lambda _, s, a, d: [({}, 1)], r"not \(probability, dict\)"),
        ("outcomes", lambda _, s, a, d: {"aeg": 1}, "Did you mean 'age'"),
        ("outcomes", lambda _, s, a, d: {**s}, "sets 'channel'"),
        ("outcomes", lambda _, s, a, d: [([1, 0], {"age": [1, 2, 3]})], "different lengths"),
        ("outcomes", lambda _, s, a, d: {"age": jnp.where(~d, older(s), 1)}, "Use `not`"),
        ("outcomes", overwrite, "cannot be changed"),
        ("outcomes", lambda _, s, a, d: {"age": s["age"] + 1}, "age=4, .*'age' becomes 5, outs"),
        slow("outcomes", lambda _, s, a, d: {"age": (s["age"] + 2) / 2}, "1.5, which is not a wh"),
        slow("outcomes", lambda _, s, a, d: [(0.5, {}), (0.4, {})], "age=1, .*sum to 0.9"),
        slow("outcomes", lambda _, s, a, d: [(1.5, {}), (-0.5, {})], "negative or NaN"),
        slow("frame_start", lambda _, s: {"age": s["age"] - 1}, "age=1, 'age' becomes 0"),
        slow("cost", lambda _, s: jnp.sqrt(2 - s["age"]), "age=3, it returns nan"),
        slow("success", lambda _, s, a: s["age"] / 2, "age=3, for 'send', it returns 1.5"),
        slow("energy", lambda _, s, a: -1, "it returns -1"),
        slow("drops", lambda _, s, a, d: 1 / (s["age"] - 2), "age=2, .*it returns inf"),
        slow("allowed", lambda _, s, a: s["age"] > 4, "no way to send is allowed"),
    ],
)
def test_a_mistake_is_named_with_its_class_method_and_line(method, function, expected):
    message = refusal(own(model(**{method: function}), channel=LOSSY))
    place = re.match(rf"Mine\.{method}: test_own_model_mistakes.py:(\d+) `", message)
    assert place, message
    assert int(place[1]) - function.__code__.co_firstlineno in (0, 1)
    assert re.search(expected, message.rpartition("`: ")[2]), message


def test_mistakes_in_the_class_as_a_whole():
    empty = model(aoi_jax.UserModel)
    assert refusal(own(empty)) == "Mine needs a method variables(self)."
    with_battery = model(variables=lambda _: {"battery": range(2)})
    assert "'battery' is taken" in refusal(own(with_battery, battery={"capacity": 1, "harvest": 1}))
    assert "Mine cannot be made: ZeroDiv" in refusal(own(model(__check_init__=lambda _: 1 / 0)))
    peeks = model(cost=lambda _, state: state["channel"])
    assert "not seen under" in refusal(own(peeks, system={"knowledge": "ack"}))


@pytest.mark.slow
def test_a_battery_needs_whole_energies():
    half = model(energy=lambda _, state, action: 0.5)
    message = refusal(own(half, battery={"capacity": 2, "harvest": 0.5}))
    assert re.search(r"Mine\.energy.*returns 0.5. Return a whole number", message)


@pytest.mark.slow
def test_each_user_of_a_population_is_checked():
    message = refusal(own(count=3, harvest=[0.2, 1.5, 0.4]))
    assert "negative or NaN" in message
    assert "harvest=1.5" in message


@pytest.mark.slow
def test_what_no_run_can_meet_is_not_a_mistake():
    system_of(own(VersionAge))  # Sending without charge would leave the range.

    def breaks_on_failure(self, state, action, delivered):
        return {"age": 99 if action == "send" and not delivered else 1}

    # Ages above 1 are never reached, and a perfect channel never fails.
    fragile = model(outcomes=breaks_on_failure, cost=lambda _, state: jnp.sqrt(1 - state["age"]))
    system_of(own(fragile))
    assert "delivered=False, 'age' becomes 99" in refusal(own(fragile, channel=LOSSY))


@pytest.mark.slow
@pytest.mark.parametrize("unused_values", [1, 10**7], ids=["enumerated", "walked"])
def test_the_search_knows_the_length_of_a_frame(unused_values):
    counts_slots = model(
        variables=lambda _: {"age": range(4), "unused": range(unused_values)},
        outcomes=lambda _, state, action, delivered: {"age": state["age"] + 1},
        frame_start=lambda _, state: {"age": 0},
    )
    system_of(own(counts_slots, system={"frame_length": 3}))
    longer = {"frame_length": {2: 0.99, 4: 0.01}}
    assert "'age' becomes 4" in refusal(own(counts_slots, system=longer))


@pytest.mark.slow
def test_a_model_too_large_to_enumerate_is_checked_along_walks():
    huge = {"max_age": 20_000, "capacity": 5000}
    system_of(own(VersionAge, **huge))
    overflows = model(VersionAge, cost=lambda _, state: jnp.log(20_000 - state["lag"]))
    assert re.search("lag=20000, .*it returns -inf", refusal(own(overflows, **huge)))


class Modes(Age):
    """It tests for actions that it has only with other fields, and for one that a field names."""

    can_summarise: bool = False
    levels: int = 1
    forbidden: str = "none"

    def actions(self):
        return [f"full{level}" for level in range(self.levels)] + ["summary"] * self.can_summarise

    def allowed(self, state, action):
        return action != self.forbidden

    def success(self, state, action):
        if action == "summary" or action == "full1" or action.startswith("sum"):
            return 1.0
        return {"full0": 0.5, "full1": 0.9}.get(action, 0.1)


@pytest.mark.slow
def test_a_test_for_an_action_that_other_fields_would_give_is_valid():
    powers = [{"energy": 1, "success": 1}]
    settings = own(Modes, max_age=40, channel={"p": 1}, powers=powers)
    assert aoi_jax.optimum(settings)["aoi"].item() == pytest.approx(2, abs=1e-4)


@pytest.mark.slow
def test_a_read_past_the_end_that_no_result_depends_on_is_valid():
    def cost(self, state):
        return jnp.where(state["age"] <= 3, jnp.arange(1, 4)[state["age"] - 1], state["age"])

    guarded = model(
        cost=cost,
        allowed=lambda _, state, action: state["age"] < 40,
        success=lambda _, state, action: jnp.full(40, 0.5)[state["age"]],
    )
    results = aoi_jax.run(own(guarded, max_age=40, channel={"p": 1}), policies=["round_robin"])
    assert_agrees(results["aoi"].values, 2)


@pytest.mark.slow
def test_a_collision_can_fail_a_transmission_on_a_perfect_channel():
    fragile = model(outcomes=lambda _, s, a, d: {"age": 99 if a == "send" and not d else 1})
    assert "'age' becomes 99" in refusal(own(fragile, count=2, system={"access": "random"}))


class Counter(aoi_jax.UserModel):
    """It counts its deliveries, and has too many states to be searched in full."""

    most: int = 250_000

    def variables(self):
        return {"sent": range(self.most), "unused": range(100)}

    def outcomes(self, state, action, delivered):
        return {"sent": state["sent"] + delivered}

    def cost(self, state):
        return state["sent"]


def counting(kind, slots, warmup=0, **keys):
    users = {"a": {"kind": kind, **keys}}
    return {"users": users, "slots": slots, "warmup": warmup, "replicas": 2}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_state_that_leaves_its_range_late_in_a_run_is_refused(backend):
    def run(*lengths):
        return aoi_jax.run(counting(Counter, *lengths), policies=["round_robin"], backend=backend)

    assert (run(249_999)["aoi"] == 249_998 / 2).all()
    expected = r"Counter.outcomes: .*sent=249999, .*'sent' becomes 250000, outside its range"
    for slots, warmup in (250_000, 0), (10, 260_000):
        with pytest.raises(aoi_jax.InputError, match=expected):
            run(slots, warmup)


@pytest.fixture
def no_search(monkeypatch):
    """Leave every fault to be found by the run, as one that the walks miss would be."""
    monkeypatch.setattr(reachable, "_MAX_ENUMERATED_TRANSITIONS", 0)
    monkeypatch.setattr(reachable, "_search_by_walks", lambda *_: None)
    monkeypatch.setattr(reachable, "_searched", Memo(9))


@pytest.mark.usefixtures("no_search")
@pytest.mark.parametrize(
    ("method", "function", "expected"),
    [
        ("cost", lambda _, s: jnp.arange(70)[s["sent"]], "sent=70, .*past the end"),
        slow("cost", lambda _, s: jnp.sqrt(70 - s["sent"]), "sent=71, .*it returns nan"),
        slow("frame_start", lambda _, s: {"unused": s["sent"]}, "'unused' becomes 100"),
    ],
)
def test_a_run_finds_the_other_faults_that_the_search_missed(method, function, expected):
    settings = counting(model(Counter, **{method: function}), 400, count=2)
    with pytest.raises(aoi_jax.InputError, match=rf"Mine.{method}: .*{expected}"):
        aoi_jax.run(settings, policies=["round_robin"])


@pytest.mark.slow
@pytest.mark.usefixtures("no_search")
def test_a_sample_path_and_an_environment_find_them_too():
    settings = counting(Counter, 20, most=5)
    with pytest.raises(aoi_jax.InputError, match="'sent' becomes 5"):
        aoi_jax.trace(settings, "round_robin", slots=9)
    environment = aoi_jax.make_env(settings)
    environment.reset(seed=0)
    for _ in range(4):
        environment.step(0)
    with pytest.raises(aoi_jax.InputError, match="'sent' becomes 5"):
        environment.step(0)


@pytest.mark.slow
@pytest.mark.usefixtures("no_search")
def test_the_solvers_search_in_full():
    too_short_to_meet_it = counting(Counter, 2, most=5)
    with pytest.raises(aoi_jax.InputError, match="'sent' becomes 5"):
        aoi_jax.optimum(too_short_to_meet_it)
    with pytest.raises(aoi_jax.InputError, match="'sent' becomes 5"):
        aoi_jax.run(too_short_to_meet_it, policies=["lagrangian"])
    never_reaches_it = model(Counter, allowed=lambda _, state, action: state["sent"] != 2)
    optimum = aoi_jax.optimum(counting(never_reaches_it, 2, most=5))
    assert optimum["aoi"].item() == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_model_that_was_searched_in_full_is_not_watched():
    for settings in own(VersionAge), config(1, 4, aoi(0.5, harq=[0.5, 0.9])):
        assert system_of(settings).groups[0].watched_limits is None


def test_a_draw_by_another_thread_changes_nothing(monkeypatch):
    def key():
        return program.program_of(guard.Guarded.around(Age, {"max_age": 4}, {})).key

    undisturbed = key()
    # The generator moves during each first call of a method, and not during the second.
    states = itertools.cycle([b"0", b"1", b"1"])
    monkeypatch.setattr(outside_draws.DrawWatch, "_states", lambda _: {"global": next(states)})
    assert key() == undisturbed


def test_programs_that_compute_the_same_are_one_object():
    first, second = (
        program.program_of(guard.Guarded.around(Age, {"max_age": 4}, {})) for _ in "ab"
    )
    assert first is second is pickle.loads(pickle.dumps(first))


def test_users_who_differ_in_floats_share_one_trace(monkeypatch):
    traces, trace = [], program._checked_trace
    monkeypatch.setattr(program, "_checked_trace", lambda *args: traces.append(1) or trace(*args))
    system = system_of(own(count=20, change={"from": 0.1, "to": 0.9}))
    assert len(traces) == len(system.groups) == 1


def test_a_key_for_an_attribute_without_an_annotation_gets_a_hint():
    class Unannotated(aoi_jax.UserModel):
        rate = 0.5

    with pytest.raises(aoi_jax.InputError, match=r"users.s.rate: .*'rate: float = 0.5'"):
        aoi_jax.load_config({"users": {"s": {"kind": Unannotated, "rate": 0.6}}})
