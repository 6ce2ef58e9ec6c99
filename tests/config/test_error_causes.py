"""An error names the mistake that was made, and not one of its consequences."""

import pytest

import aoi_jax
from aoi_jax.sweep.cli import command
from tests.systems import aoi, config, small, write_config

VALID = """\
max_age: 10
users:
  first:
    kind: aoi
    channel:
      p11: 0.9
      p01: 0.6
    weight: 2
  second:
    kind: aoi
    channel: {p: 0.8}
policies: [greedy]
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("    channel: {p", "  channel: {p", ":11: users.channel: is a key of a user. Indent"),
        ("    channel: {p", "channel: {p", ":11: channel: is a key of a user"),
        ("    weight", "      weight", ":8: users.first.channel.weight: is a key of a user"),
        ("      p01", "    p01", ":7: users.first.p01: is a key of a channel"),
        ("  second", "second", ":9: second: is a user. Indent it"),
        ("policies", "  policies", ":12: users.policies: is a top-level key"),
        ("policies", "    policies", ":12: users.second.policies: is a top-level key"),
        ("p: 0.8", "p11: 0.9, p01: 0.6, sucess: [0.1, 0.9]", "sucess: unknown .* 'success'"),
        ("p: 0.8", "transitions: [[1]], success: [1]", "transitions: unknown .* 'transition'"),
        ("weight: 2", "cost: {tabel: [1, 2, 5]}", "cost.*'table'"),
        ("p: 0.8", "p:0.8", "p:0.8: has no space after its colon"),
        ("[greedy]", "[greedy]\nsweep:\nusers.first.weight: [1, 2]", "Indent it under 'sweep'"),
        ("p: 0.8", "p: [0.1, 0.9]", "has 2 values, but count is 1"),
    ],
)
def test_wrong_indentation_or_spelling_is_named_as_the_cause(old, new, message, tmp_path):
    (tmp_path / "my.yaml").write_text(VALID.replace(old, new))
    with pytest.raises(aoi_jax.InputError, match=message):
        aoi_jax.load_config(tmp_path / "my.yaml")


def test_a_user_may_have_the_name_of_a_key():
    users = dict.fromkeys(["channel", "seed", "p"], aoi(0.5))
    assert list(aoi_jax.load_config(small(users=users)).to_dict()["users"]) == list(users)
    with pytest.raises(aoi_jax.InputError, match=r"V\.kind: is missing"):
        aoi_jax.load_config(small(users={"V": {"channel": {"p": 1}}}))


@pytest.mark.parametrize("counts", [[10_000], [1, 10_000]])
def test_too_many_users_are_refused_before_the_points_are_made(counts):
    # Every seed between the ends of the axis is invalid. If even one point with such a seed were
    # made before the size is checked, the error would be about that seed.
    seeds = [0, *range(-19_998, 0), 1]
    sweep = {"seed": seeds, "users.a.count": counts}
    with pytest.raises(aoi_jax.InputError, match="points of 10,000 users, and the limit is"):
        aoi_jax.load_config(config(1, 20, aoi(0.8), sweep=sweep))


@pytest.mark.slow
def test_a_warning_names_a_label_that_the_font_cannot_draw(tmp_path, capsys):
    policies = [{"name": "psdpp", "label": "调度"}, {"name": "greedy", "label": "Жадный β"}]
    path = write_config(tmp_path / "my.yaml", small(policies=policies, plots={"figures": ["aoi"]}))
    for flags in ([], ["--redraw"]):
        assert command([str(path), "--out", str(tmp_path / "out"), *flags]) == 0
        assert "cannot draw '调度', so" in capsys.readouterr().err
    results = aoi_jax.load_results(tmp_path / "out")
    with pytest.warns(aoi_jax.SweepWarning, match="cannot draw '年龄', so"):
        aoi_jax.plot(results, labels={"调度": "Ours"}, ylabel="年龄")
