"""A run's warnings and progress, and that a failure to print them never stops the run."""

import os
import subprocess

import pytest

import aoi_jax
from aoi_jax.sweep.execution import progress
from tests.systems import (
    command_line,
    config,
    deadline,
    run_and_warnings,
    run_command,
    small,
    write_config,
)


def test_a_warning_that_does_not_depend_on_v_is_given_once():
    sweep = {"V": [1, 2, 3], "users.b.target": [1.8, 2.9]}
    _, messages = run_and_warnings(small(policies=["round_robin"], slots=4000, sweep=sweep))
    starts = [text.partition(":")[0] for text in messages if "max_age" not in text]
    assert starts == ["infeasible at users.b.target=2.9", "unmet at users.b.target=1.8"]


def test_warnings_do_not_mention_aoi_without_an_aoi_user():
    users = deadline(3, 1.9, 0.9), deadline(3, 0.1, 0.9)
    _, messages = run_and_warnings(
        config(3, 1, *users, policies=["round_robin"], slots=3000, optimum=True)
    )
    (message,) = messages
    assert "unmet" in message
    assert "aoi" not in message.lower()


def test_the_warning_says_if_a_miss_is_within_noise():
    results, messages = run_and_warnings(small(policies=["randomized"], sweep={"seed": range(6)}))
    unmet = [text for text in messages if text.startswith("unmet")]
    assert len(unmet) == (results["status"] == "unmet").sum() > 0
    assert all("within noise" in text for text in unmet)
    assert not any("within noise" in text for text in run_and_warnings(small(V=1000))[1])


def test_theorem2_refuses_a_discount():
    with pytest.raises(aoi_jax.InputError, match=r"discount: Theorem 2 .*Set it to 1"):
        aoi_jax.theorem2(small(discount=0.9))


@pytest.mark.slow
def test_a_run_finishes_after_its_output_pipe_is_closed(tmp_path):
    line = command_line(
        write_config(tmp_path / "small.yaml", small(V=100, replicas=32)), "--no-plots"
    )
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, cwd=tmp_path
    ) as run:
        run.stdout.close()
    assert run.returncode == 0
    # The row has not settled, so the run had a warning to print.
    assert (tmp_path / "results/small/summary.csv").read_text().count(",false,") == 1


@pytest.mark.slow
def test_letters_that_a_legacy_code_page_lacks_are_escaped(tmp_path):
    scenario = small(users=dict(zip(["датчик", "视频"], small()["users"].values(), strict=True)))
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    process = run_command(
        write_config(tmp_path / "мой.yaml", scenario), "--no-plots", cwd=tmp_path, env=environment
    )
    assert process.returncode == 0, process.stderr
    assert "throughput.\\u89c6" in process.stdout
    assert "throughput.视频" in (tmp_path / "results/мой/summary.csv").read_text("utf-8-sig")


def test_replacing_the_outputs_of_another_config_gives_a_warning(tmp_path):
    def run_from(folder, V):
        (tmp_path / folder).mkdir(exist_ok=True)
        path = write_config(tmp_path / folder / "config.yaml", small(V=V))
        _, messages = run_and_warnings(path, out=tmp_path / "results", plots=False)
        return [text for text in messages if "replaces" in text]

    assert (
        run_from("one", 1) == run_from("one", 2) == []
    )  # an edit of a config is not another config
    (warning,) = run_from("two", 3)
    assert str(tmp_path / "one" / "config.yaml") in warning
    assert run_from("three", 3) == []  # nor is a copy


def test_the_time_left_is_not_judged_by_the_start(monkeypatch):
    """Eight seconds of compiling, then the first 1% of the work, and then 24 s at an even pace."""
    forecast = progress.Forecast()
    text_at = {}
    for now in range(33):
        monkeypatch.setattr(progress.time, "monotonic", lambda now=now: now)
        text_at[now] = forecast.time_left(0 if now < 8 else 0.01 + 0.99 * (now - 8) / 24)
    assert [text_at[now] for now in (8, 10, 12, 20)] == ["", "", "0:00:20 left", "0:00:12 left"]
