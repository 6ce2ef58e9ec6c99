"""A run's warnings and progress, and that a failure to print them never stops the run."""

import os
import subprocess
import time

import pytest

import aoi_jax
from aoi_jax.sweep import jobs
from aoi_jax.sweep.cli import command
from aoi_jax.sweep.execution import execute, progress
from tests.systems import (
    aoi,
    command_line,
    config,
    deadline,
    read_csv,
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
    results, messages = run_and_warnings(
        small(policies="randomized", sweep={"seed": range(12, 18)})
    )
    (unmet,) = [text for text in messages if text.startswith("unmet")]
    assert "within noise" in unmet
    assert f"{(results['status'] == 'unmet').sum().item() - 1} more rows of randomized" in unmet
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
    assert read_csv(tmp_path / "results/small/summary.csv")["settled"].tolist() == [False]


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


def test_the_time_left_is_not_judged_by_the_start(monkeypatch):
    """Eight seconds of compiling, then the first 1% of the work, and then 24 s at an even pace."""
    forecast = progress.Forecast()
    text_at = {}
    for now in range(33):
        monkeypatch.setattr(progress.time, "monotonic", lambda now=now: now)
        text_at[now] = forecast.time_left(0 if now < 8 else 0.01 + 0.99 * (now - 8) / 24)
    assert [text_at[now] for now in (8, 10, 12, 20)] == ["", "", "0:00:20 left", "0:00:12 left"]


def test_each_cause_gets_one_warning_and_the_most_serious_come_first():
    sweep = {"V": [100, 300, 1000], "users.b.target": [1.8, 2.8, 2.9]}
    _, messages = run_and_warnings(small(sweep=sweep, replicas=32))
    causes = [message.split(" at ")[0] for message in messages if "max_age" not in message]
    assert causes == ["infeasible", "unmet", "not settled"]
    assert "target=2.9" in messages[0]
    assert messages[1].endswith("The same problem shows in 2 more rows of psdpp.")


def test_the_bound_stands_in_for_a_large_optimum_without_a_warning(capsys):
    users = {"s": {"kind": "aoi", "count": 16, "channel": {"p": 1}}}
    crowd = {"max_age": 20, "users": users, "policies": ["psdpp"], "slots": 30, "optimum": True}
    _, messages = run_and_warnings(crowd, progress=True)
    assert not any("too large" in message for message in messages)
    progress_text = capsys.readouterr().err
    assert "the lower bound stands in" in progress_text
    assert "1 point x 1 policy" in progress_text


def test_an_optimum_that_is_left_out_is_never_silent():
    crowd = config(1, 20, aoi(1, count=16), policies=["psdpp"], slots=30, optimum=True)
    assert any("the lower bound stands in" in text for text in run_and_warnings(crowd)[1])
    # Up to three of four users send, each in one of three ways: 4 * 3 + 6 * 9 + 4 * 27 actions.
    powers = [{"energy": 1, "success": success} for success in (0.9, 0.5, 0.2)]
    settings = config(1, 4, aoi(1, count=4, powers=powers), transmissions=3, optimum=True)
    _, messages = run_and_warnings(
        settings | {"slots": 30}, policies=["round_robin"], progress=True
    )
    (warning,) = [text for text in messages if "optimum" in text]
    assert "would weigh 174 joint actions in each slot, and the limit is 120" in warning
    assert "MB" not in warning


def test_a_tail_share_that_rests_on_a_few_events_gets_a_warning():
    def warnings_of(**keys):
        lone_sender = config(1, 30, aoi(0.5), policies=["psdpp"], slots=2000, replicas=4, **keys)
        return [text for text in run_and_warnings(lone_sender)[1] if "age_above" in text]

    # In 8,000 slots, the age passes 10 about 4 times, and 3 about 500 times.
    assert warnings_of() == warnings_of(metrics={"age_thresholds": [3]}) == []
    (asked_for,) = warnings_of(metrics={"age_thresholds": [10, 20]})
    (drawn,) = warnings_of(plots={"y": "age_above_10.a"})
    assert "age_above_10 " in asked_for and "age_above_20 (0 events)" in asked_for
    assert "age_above_10.a " in drawn


def test_redrawing_says_which_figures_the_results_cannot_give(tmp_path, capsys):
    aoi_jax.run(small(), out=tmp_path, plots=False)
    assert command([str(tmp_path), "--redraw", "--set", "plots.figures=[trace]"]) == 0
    assert "lack what is needed to draw trace" in capsys.readouterr().err


@pytest.mark.parametrize("target, status", [(0.3, "ok"), (2.9, "infeasible")])
def test_feasibility_is_tested_only_after_a_row_has_missed(target, status, monkeypatch):
    tested, judge = [], jobs.judge_feasibility
    monkeypatch.setattr(jobs, "judge_feasibility", lambda *args: tested.append(1) or judge(*args))
    users = deadline(3, target, 0.9), deadline(3, 0.3, 0.9)
    results, _ = run_and_warnings(config(3, 1, *users, policies=["round_robin"], slots=3000))
    assert results["status"].item() == status
    assert len(tested) == (status != "ok")


def test_a_limit_that_only_fresh_ages_keep_is_infeasible():
    user = aoi(0.002, aoi_limit=100)
    settings = config(1, 400, user, policies=["greedy"], slots=128, warmup=0)
    assert run_and_warnings(settings)[0]["status"].item() == "infeasible"


def test_a_long_set_up_is_shown_under_its_own_name(monkeypatch, capsys):
    control_for = jobs.control_for
    monkeypatch.setattr(jobs, "control_for", lambda system: time.sleep(0.6) or control_for(system))
    monkeypatch.setattr(execute, "_SECONDS_TO_NAME_A_TASK", 0.1)
    run_and_warnings(small(policies=["round_robin"], precision=0.1, replicas=8), progress=True)
    assert ": solving for the control variate" in capsys.readouterr().err
