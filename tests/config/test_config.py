import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aoi_jax
from aoi_jax.config import paths
from aoi_jax.config.bundled import bundled_configs
from aoi_jax.sweep.cli import command
from aoi_jax.sweep.loading import read_sweep
from tests.systems import aoi, config, deadline, paper

CLEAN = """\
frame_length: 20
max_age: 20
users:
  sensor: {kind: aoi, channel: {p11: 0.9, p01: 0.6}}
  video: {kind: deadline, packets: 15, target: 12, channel: {p11: 0.9, p01: 0.6}}
policies: [pfdpp, psdpp]
V: 5
slots: 500000
"""
ANCHORED = CLEAN.replace(
    "channel: {p11: 0.9, p01: 0.6}}", "channel: &same {p11: 0.9, p01: 0.6}}", 1
).replace("channel: {p11: 0.9, p01: 0.6}", "channel: *same")


def read(tmp_path, content, overrides=None):
    (tmp_path / "my.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return aoi_jax.load_config(tmp_path / "my.yaml", overrides).to_dict()


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.replace("500000", number)
            for number in ("5e5", "500_000", "500000.0", "5.0E+5", "'500000'", "0500000")
        ),
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        ("# Müller\n" + CLEAN).encode("cp1252"),
        CLEAN.replace(": ", ":\N{NO-BREAK SPACE}"),
        ANCHORED,
        "x-link: &link {channel: {p11: 0.9, p01: 0.6}}\n"
        + CLEAN.replace("channel: {p11: 0.9, p01: 0.6}", "<<: *link"),
        CLEAN.replace("pfdpp, psdpp", "pfDPP, PSDPP")
        .replace("aoi,", "AoI,")
        .replace("deadline", "Deadline"),
        f"---\n{CLEAN}...\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, CLEAN)


BOMB = "x-0: &x0 [1, 1]\n" + "".join(
    f"x-{n + 1}: &x{n + 1} [{f'*x{n}, ' * 9}]\n" for n in range(12)
)
FAULTS = [
    (CLEAN.replace("max_age", "maxage"), ":2: maxage: unknown key. Did you mean 'max_age'?"),
    (
        CLEAN.replace("target", "traget"),
        ":5: users.video.traget: unknown key. Did you mean 'target'?",
    ),
    (CLEAN.replace("p01", "p10", 1), "users.sensor.channel.p10: unknown key. Did you mean"),
    (CLEAN.replace("kind: aoi", "kind: age"), "users.sensor.kind: 'age' is not a kind of user."),
    (CLEAN.replace("kind: aoi, ", ""), "users.sensor.kind: is missing. Add"),
    (CLEAN.replace("psdpp", "psdp"), "policies[1]: 'psdp' is not a policy. Did you mean 'psdpp'?"),
    (CLEAN.replace("psdpp", "pfDPP"), "policies[1]: 'pfdpp' is there twice."),
    (
        CLEAN.replace("psdpp", "{name: learned, step: 1}"),
        "policies[1].step: is not an option of learned. Did you mean 'steps'?",
    ),
    (CLEAN + "V: 6\n", ":9: V: duplicate key, first given on line 7. Remove one."),
    (CLEAN.replace("V: 5", "V: 0,5"), "V: '0,5' has a comma. Write decimals with a point"),
    (CLEAN.replace("0.9", "0,9"), "users.sensor.channel.p11: '0,9' looks like a decimal comma."),
    (CLEAN + "sweep: {V: [0,5, 1,7]}", "sweep.V: '0,5' looks like a decimal comma."),
    (CLEAN + "sweep: {slots: [100,000]}", "sweep.slots: '100,000' looks like"),
    (
        CLEAN.replace("0.9", "1.2"),
        "users.sensor.channel.p11: 1.2 is not a probability. Write a number from 0 to 1.",
    ),
    (
        CLEAN.replace("0.6", ".nan"),
        "users.sensor.channel.p01: is NaN or infinite. Write a finite number.",
    ),
    (CLEAN.replace("V: 5", "V: NaN"), "V: is NaN or infinite."),
    (CLEAN.replace("V: 5", "V: -1"), ":7: V: -1 is out of range. Make it at least 0."),
    (CLEAN.replace("V: 5", "V: true"), "V: True is not a number."),
    (
        CLEAN.replace("V: 5", "V: [1, 2]"),
        "V: is a list. Write one number here, and put lists under 'sweep'.",
    ),
    (CLEAN.replace("V: 5\n", ""), "V: is missing, and pfdpp needs it."),
    (CLEAN.replace("max_age: 20\n", ""), "max_age: is missing"),
    (CLEAN.replace("500000", "10.5"), "slots: 10.5 is not a whole number."),
    (
        CLEAN.replace("packets: 15", "packets: 21"),
        "users.video.packets: 21 packets do not fit in a frame of 20 slots. Lower",
    ),
    (
        CLEAN.replace("target: 12", "target: 16"),
        "users.video.target: 16 is more than the 15 packets",
    ),
    (
        CLEAN.replace("packets: 15", "packets: {14: 0.5, 15: 0.6}"),
        "users.video.packets.table: sums to 1.1. Make it sum to 1.",
    ),
    (CLEAN.replace("length: 20", "length: {binomial: {n: 30, p: 0.9}}"), "frame_length: can be 0."),
    (
        CLEAN + "sweep: {users.*.channel.p: [0.5]}",
        "sweep.users.*.channel.p: matches no number of the model. Did you mean",
    ),
    (CLEAN + "sweep: {target: [1]}", "Did you mean 'users.*.target'?"),
    (CLEAN + "sweep: {V: []}", "sweep.V: is an empty axis."),
    (CLEAN + "sweep: {V: [1, x]}", "sweep.V[1]: 'x' is not a number."),
    (CLEAN + "sweep: {V: [1, 1.0]}", "sweep.V[1]: 1 is there twice."),
    (
        CLEAN + "sweep:\n  users.*.channel.p11: [0.5, 1.5]",
        ":10: sweep.users.*.channel.p11[1]: 1.5 is not a probability.",
    ),
    (CLEAN + "sweep: {frame_length: [20, 10]}", "raise frame_length. (At frame_length=10.)"),
    (
        CLEAN + "sweep: {users.*.target: [1], users.video.target: [2]}",
        "which another axis sets too.",
    ),
    (CLEAN + "sweep: {zip: {V: [1, 2], seed: [1]}}", "sweep.zip.seed: has 1 values, but V has 2."),
    (CLEAN + "sweep: {V: {start: 0, stop: 9, num: 3, scale: log}}", "a log range cannot reach 0."),
    (CLEAN + "plots: {x: V}", "plots.x: 'V' is not swept."),
    (CLEAN + "optimum: maybe", "optimum: maybe cannot be used here."),
    (CLEAN + "decisions: true\nsweep: {V: [1, 2]}", "decisions: needs a config with one point."),
    *(
        (CLEAN.replace("sensor", f"'{name}'"), "cannot be a name.")
        for name in ("=SUM(A1)", "-1", "@a", "$x^$", "_a", "a.b", "a/b")
    ),
    (
        CLEAN.replace("sensor: {", "v: {count: 1, ").replace("video", "v1"),
        "two users are called 'v1'",
    ),
    (CLEAN.replace("  sensor", "\tsensor"), "Indent with spaces"),
    (CLEAN.replace("sensor", "Müller").encode("cp1252"), ":4: is not UTF-8"),
    (bytes(range(1, 128)), "is not valid YAML"),
    (CLEAN + "seed: !!python/object/apply:os.getpid []", "is not valid YAML"),
    ("", "is empty."),
    ("# nothing\n", "is empty."),
    ("- 1\n", "is not a mapping"),
    (CLEAN + "#" * 1_000_000, "is larger than 1 MB"),
    (BOMB + CLEAN, "aliases expand to more than"),
    ("x-a: &a [*a]\n" + CLEAN, "refers to itself"),
    ("V: " + "[" * 5000, "is nested more than 20 deep"),
    (
        CLEAN + "sweep: {V: {start: 0, stop: 1, num: 1000}, seed: {start: 0, stop: 999, step: 1}}",
        "has 1,000,000 points",
    ),
    (CLEAN + "sweep: {V: {start: 0, stop: 1e9, step: 1e-9}}", "gives more than 100,000 values"),
    (CLEAN.replace("kind: aoi", "kind: aoi, count: 1e9"), "Make it at most 10,000."),
    (
        CLEAN.replace("kind: aoi", "kind: aoi, count: 8"),
        "policies[0]: pfdpp needs 78,643,200,000,000 states and",
    ),
    (
        CLEAN.replace("kind: aoi", "kind: aoi, count: 5000"),
        "use a policy that fits: debt_first, greedy, lagrangian, learned, max_weight, psdpp",
    ),
]


@pytest.mark.parametrize(
    ("content", "message"), FAULTS, ids=[message[:40] for _, message in FAULTS]
)
def test_bad_input_exits_2_before_any_compilation(tmp_path, capsys, compilations, content, message):
    path = tmp_path / "my.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert command([str(path), "--out", str(tmp_path / "out")]) == 2
    error = capsys.readouterr().err
    assert error.startswith(f"error: {path}")
    assert message in error
    assert not compilations
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.yaml"], "nowhere.yaml: no such file."),
        (["fig2", "--set", "V"], "is not KEY=VALUE"),
        (
            ["fig2", "--set", "slot=5"],
            "fig2 (as overridden): slot: unknown key. Did you mean 'slots'?",
        ),
        (["fig2", "--set", "users.vidoe.target=5"], "Did you mean 'video'?"),
        (
            ["fig5", "--set", "users.video.channel.p11=0.5"],
            "is swept, so this value would be lost.",
        ),
        (["fig2", "--memory", "lots"], "is not a size"),
        (["fig2", "--memory", "1kB"], "the limit is 1 kB"),
        (["fig2", "--devices", "0"], "devices: 0 is out of range"),
        (["nowhere.nc", "--redraw"], "no such file"),
    ],
)
def test_bad_arguments(arguments, message, capsys):
    assert command(arguments) == 2
    assert message in capsys.readouterr().err


junk = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["", "aoi", "p", "1", "*", "é", 10**400]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["p", "kind", "name", "start", "1", "V", "zip", "table"]),
            inner,
            max_size=2,
        )
    ),
    max_leaves=4,
)
FULL = aoi_jax.load_config(paper(sweep={"V": [1, 2]})).to_dict()


@settings(max_examples=600)
@given(place=st.sampled_from(list(paths.locations(FULL))), value=junk)
def test_any_value_anywhere_is_taken_or_refused_cleanly(place, value):
    try:
        loaded = aoi_jax.load_config(paths.with_value(FULL, place, value)).to_dict()
    except aoi_jax.InputError as error:
        assert str(error).startswith("config: ")
        assert "pydantic" not in str(error)
    else:
        assert aoi_jax.load_config(loaded).to_dict() == loaded


def test_ranges_and_zips():
    sweep = {
        "users.*.channel.p11": {"start": 0.5, "stop": 0.8, "step": 0.1},
        "zip": {
            "V": {"start": 0.1, "stop": 10, "num": 3, "scale": "log"},
            "max_age": {"start": 30, "stop": 10, "num": 3},
        },
    }
    points = [tuple(point.swept.values()) for point in read_sweep(paper(sweep=sweep)).points]
    assert points == [
        (p11, *pair) for p11 in (0.5, 0.6, 0.7, 0.8) for pair in ((0.1, 30), (1, 20), (10, 10))
    ]


def test_a_star_means_every_user_that_has_the_field():
    sweep = {"users.*.channel.p11": np.array([0.1]), "users.*.weight": (4,)}
    users = aoi_jax.load_config(
        config(3, 3, aoi(0.5), aoi(0.9, 0.6), deadline(1, 1, 0.9, 0.6), sweep=sweep)
    ).to_dict()["users"]
    assert [user["channel"].get("p11") for user in users.values()] == [None, 0.1, 0.1]
    assert [user.get("weight") for user in users.values()] == [4, 4, None]


def test_overrides(tmp_path):
    users = read(tmp_path, ANCHORED, {"users.sensor.channel.p11": 0.1})["users"]
    assert (users["sensor"]["channel"]["p11"], users["video"]["channel"]["p11"]) == (0.1, 0.9)
    assert aoi_jax.load_config("fig2", {"V": 7}).to_dict()["sweep"] == {"V": [7]}
    assert aoi_jax.load_config("fig5", {"V": [1, 2], "sweep.users.*.channel.p11": None}).to_dict()[
        "sweep"
    ] == {"V": [1, 2]}
    assert [
        policy["name"]
        for policy in aoi_jax.load_config("fig2", {"policies": "Max-Weight,psDPP"}).to_dict()[
            "policies"
        ]
    ] == ["max_weight", "psdpp"]


@pytest.mark.parametrize("name", bundled_configs())
def test_bundled_configs_are_full_size_and_resolve_to_themselves(name):
    resolved = aoi_jax.load_config(name).to_dict()
    short = name in ("arrivals", "budget", "population")  # to start from, not from the paper
    assert resolved["slots"] == (100_000 if short else 500_000)
    assert resolved["replicas"] >= 32
    assert aoi_jax.load_config(resolved).to_dict() == resolved


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from aoi_jax.sweep import cli; cli._parser().format_help()", "numpy"),
        ("import aoi_jax; aoi_jax.plot, aoi_jax.summary, aoi_jax.load_results", "jax"),
    ],
)
def test_light_uses_stay_light(code, unwanted):
    assert (
        subprocess.run(
            [sys.executable, "-c", f"import sys; {code}; sys.exit({unwanted!r} in sys.modules)"]
        ).returncode
        == 0
    )
