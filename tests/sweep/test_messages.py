"""What a run says, and that saying it never stops the run."""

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
    write,
)


def test_a_warning_is_given_once_for_all_the_v_that_it_ignores():
    sweep = {"V": [1, 2, 3], "users.b.target": [1.8, 2.9]}
    _, warned = run_and_warnings(small(policies=["round_robin"], slots=4000, sweep=sweep))
    starts = [own.partition(":")[0] for own in warned if "max_age" not in own]
    assert starts == ["infeasible at users.b.target=2.9", "unmet at users.b.target=1.8"]


def test_no_word_of_aoi_without_an_aoi_user():
    users = deadline(3, 1.9, 0.9), deadline(3, 0.1, 0.9)
    _, warned = run_and_warnings(
        config(3, 1, *users, policies=["round_robin"], slots=3000, optimum=True)
    )
    assert ["unmet" in own for own in warned] == [True]
    assert "aoi" not in warned[0].lower()


def test_unmet_within_noise_is_said_to_be():
    results, warned = run_and_warnings(small(policies=["randomized"], sweep={"seed": range(6)}))
    unmet = [own for own in warned if own.startswith("unmet")]
    assert len(unmet) == (results["status"] == "unmet").sum() > 0
    assert all("within noise" in own for own in unmet)
    assert not any("within noise" in own for own in run_and_warnings(small(V=1000))[1])


def test_theorem2_refuses_a_discount():
    with pytest.raises(aoi_jax.InputError, match=r"discount: Theorem 2 .*Set it to 1"):
        aoi_jax.theorem2(small(discount=0.9))


@pytest.mark.slow
def test_a_closed_pipe(tmp_path):
    line = command_line(write(tmp_path / "small.yaml", small(V=100, replicas=32)), "--no-plots")
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, cwd=tmp_path
    ) as run:
        run.stdout.close()
    assert run.returncode == 0
    assert (tmp_path / "results/small/summary.csv").read_text().count(",false,") == 1


@pytest.mark.slow
def test_a_legacy_code_page(tmp_path):
    given = small(users=dict(zip(["датчик", "视频"], small()["users"].values(), strict=True)))
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = run_command(
        write(tmp_path / "мой.yaml", given), "--no-plots", cwd=tmp_path, env=environment
    )
    assert done.returncode == 0, done.stderr
    assert "throughput.\\u89c6" in done.stdout
    assert "throughput.视频" in (tmp_path / "results/мой/summary.csv").read_text("utf-8-sig")


def test_replacing_the_outputs_of_another_config(tmp_path):
    def replaces(folder, V):
        (tmp_path / folder).mkdir(exist_ok=True)
        path = write(tmp_path / folder / "config.yaml", small(V=V))
        _, warned = run_and_warnings(path, out=tmp_path / "results", plots=False)
        return [own for own in warned if "replaces" in own]

    assert replaces("one", 1) == replaces("one", 2) == []  # an edit
    (warning,) = replaces("two", 3)
    assert str(tmp_path / "one" / "config.yaml") in warning
    assert replaces("three", 3) == []  # a copy


def test_the_time_left_is_not_judged_by_the_start(monkeypatch):
    """Eight seconds of compiling, a first sliver of work, and then 24 s at an even pace."""
    forecast, said = progress.Forecast(), {}
    for now in range(33):
        monkeypatch.setattr(progress.time, "monotonic", lambda now=now: now)
        said[now] = forecast.left(0 if now < 8 else 0.01 + 0.99 * (now - 8) / 24)
    assert [said[now] for now in (8, 10, 12, 20)] == ["", "", "0:00:20 left", "0:00:12 left"]
