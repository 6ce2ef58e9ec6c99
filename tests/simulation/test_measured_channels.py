"""Rollouts that replay a trace, and what their results say and are keyed by."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.report.terminal import summary_text
from tests.checks import assert_same_results
from tests.config.test_trace_files import bursty, lone_aoi_on_chain, lone_aoi_on_trace
from tests.simulation.model_systems import FLOW
from tests.systems import aoi, config, deadline, run_and_warnings, slow, write_config

SLOTS = bursty(0, bursts=200)


def lone_sender(trace=SLOTS, user_keys=None, **keys):
    user = aoi(1, channel={"trace": trace}, **user_keys or {})
    return config(1, 400, user, policies=["round_robin"], replicas=4) | keys


def rotations_that_match(successes, slots=SLOTS):
    return [
        start
        for start in range(len(slots))
        if (np.resize(np.roll(slots, -start), len(successes)) == successes).all()
    ]


@pytest.mark.parametrize("user_keys", [{}, slow({"period": 1})])
def test_whole_rounds_of_a_trace_give_its_aoi(user_keys):
    results = aoi_jax.run(lone_sender(SLOTS, user_keys, slots=2 * len(SLOTS), warmup=len(SLOTS)))
    measured, fitted = lone_aoi_on_trace(SLOTS), lone_aoi_on_chain(aoi_jax.fit_channel(SLOTS))
    np.testing.assert_allclose(results["aoi"], measured)
    assert results["backend"].item() == "llvm"
    row = aoi_jax.summary(results).iloc[0]
    assert row[["lone_aoi_measured.a", "lone_aoi_fitted.a"]].tolist() == pytest.approx(
        [measured, fitted]
    )
    text = " ".join(summary_text(results).split())
    assert f"has {len(SLOTS):,} slots, and {SLOTS.mean():.1%}" in text
    assert f"{fitted:.4g} on the fit and {measured:.4g} on the trace" in text


@pytest.mark.parametrize("knowledge", ["previous", slow("current")])
def test_each_replica_and_user_replays_the_trace_from_its_own_place(knowledge):
    users = {"s": aoi(1, channel={"trace": SLOTS}, count=2), "other": aoi(0.9, 0.6)}
    keys = {"frame_length": {2: 0.5, 3: 0.5}, "transmissions": "all", "knowledge": knowledge}
    system = lone_sender(users=users, **keys)
    starts = []
    for replica in range(2):
        path = aoi_jax.trace(system, "round_robin", slots=len(SLOTS) + 9, replica=replica)
        for user in ("s1", "s2"):
            delivered = path["delivered"].sel(user=user).values
            starts += rotations_that_match(delivered)
            seen = path["channel"].sel(user=user).values
            lag = knowledge == "previous"
            np.testing.assert_array_equal(seen[lag:] == seen.max(), delivered[: len(seen) - lag])
    assert len(starts) == len(set(starts)) == 4


@pytest.mark.slow
def test_the_environment_replays_the_same_path():
    env = aoi_jax.make_env(lone_sender())
    env.reset(seed=0)
    delivered = [env.step(0)[-1]["delivered"][0] for _ in range(80)]
    path = aoi_jax.trace(lone_sender(), "round_robin", slots=80)
    assert delivered == path["delivered"].values.ravel().tolist()


@pytest.mark.slow
def test_the_optimum_and_the_bound_are_those_of_the_fit():
    slots = np.tile([1, 1, 1, 0, 0, 1, 0, 1, 1, 0, 0, 0], 5)
    measured, fitted = (
        aoi_jax.run(
            config(2, 6, aoi(1, channel=channel), deadline(1, 0.5, 0.8), optimum=True, slots=600),
            policies=["lagrangian"],
        )
        for channel in ({"trace": slots}, aoi_jax.fit_channel(slots))
    )
    for name in ("aoi_optimal", "aoi_lower_bound"):
        assert measured[f"{name}_fitted"].item() == pytest.approx(fitted[name].item(), rel=1e-6)


@pytest.mark.slow
def test_all_three_keys_of_the_medium_combine_on_both_back_ends():
    users = aoi(1, channel={"trace": SLOTS}, size=2), FLOW | {"channel": {"trace": SLOTS[:99]}}
    keys = {"access": "random", "transmissions": 2, "conflicts": [["a", "b"]], "slots": 600}
    system = config(2, 30, *users, aoi(0.7), **keys)
    assert_same_results(aoi_jax.run(system), aoi_jax.run(system, backend="xla"))


def test_results_are_keyed_by_the_content_of_the_file(tmp_path):
    users = {"s": aoi(1, channel={"trace": "link.csv"}, count=1, weight=[2])}
    path = write_config(tmp_path / "my.yaml", lone_sender(users=users, slots=60, warmup=6))

    def aoi_and_stored_rows(content):
        (tmp_path / "link.csv").write_text(content)
        results = aoi_jax.run(path, out=tmp_path / "out", plots=False)
        return results["aoi"].mean().item(), len(list((tmp_path / "out").rglob("*.npz")))

    first_aoi, files = aoi_and_stored_rows("1\n1\n0\n1\n1\n0\n")
    assert first_aoi == pytest.approx(2 * 4 / 3)
    assert aoi_and_stored_rows("ok;true;true;false;true;true;false") == (first_aoi, files)
    assert aoi_and_stored_rows("1\n1\n1\n1\n0\n0\n") == (pytest.approx(2 * 1.5), files + 1)


def test_files_can_be_swept_and_listed_by_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text("near,far\n1,1\n1,0\n")
    sweep = {"users.s.channel.column": ["near", "far"]}
    users = {"s": aoi(1, channel={"trace": "table.csv"})}
    results = aoi_jax.run(lone_sender(users=users, sweep=sweep, slots=60, warmup=2))
    assert results["aoi"].mean("replica").values.ravel().tolist() == [1, 1.5]
    users = {"s": aoi(1, channel={"trace": ["table.csv", np.array([1, 0])]}, count=2)}
    with pytest.raises(aoi_jax.InputError, match=r"several columns.*User 1 of 2"):
        aoi_jax.load_config(lone_sender(users=users))


def test_holds_says_how_an_array_or_a_file_is_read(tmp_path):
    """Ages run 1, 1, 2, 3, 1, 1, 1, 2, 3, 1 on the trace 1100111001, so their mean is 1.6."""
    arrived = [0, 1, 4, 5, 6, 9]
    (tmp_path / "log.txt").write_text("".join(f"{number} -70\n" for number in arrived))
    channels = {
        "numbers": {"trace": arrived, "holds": "sequence_numbers"},
        "flags": {"trace": ~np.isin(range(10), arrived)},
        "file": {"trace": tmp_path / "log.txt", "column": 1, "holds": "sequence_numbers"},
    }
    users = {name: aoi(1, channel=channel) for name, channel in channels.items()}
    system = lone_sender(users=users, transmissions="all", slots=100, warmup=10)
    written_out = aoi_jax.load_config(system, {"users.flags.channel.holds": "losses"}).to_dict()
    assert aoi_jax.load_config(written_out).to_dict() == written_out
    row = aoi_jax.summary(aoi_jax.run(written_out)).iloc[0]
    assert [row[f"aoi.{name}"] for name in users] == pytest.approx([1.6] * 3)


def test_a_poor_fit_gets_a_warning():
    """No chain of 16 states has bursts that all last exactly 300 slots."""
    _, messages = run_and_warnings(lone_sender([1] * 10 + [0] * 300, slots=620))
    assert any("fits 1 trace poorly" in message for message in messages)


def test_acknowledgements_alone_do_not_go_with_a_trace():
    with pytest.raises(aoi_jax.InputError, match=r"users.a.channel: is a trace.*finite set"):
        aoi_jax.load_config(lone_sender(knowledge="ack"))


@pytest.mark.parametrize("user_keys", [{}, {"count": 2, "weight": [1, 2]}])
def test_a_config_with_an_array_resolves_to_itself(user_keys):
    resolved = aoi_jax.load_config(lone_sender(SLOTS, user_keys)).to_dict()
    assert aoi_jax.load_config(resolved).to_dict() == resolved
    changed = aoi_jax.load_config(resolved, {"users.a.channel.trace": [1, 1, 0]})
    assert changed.to_dict() != resolved
