"""YAML files as people save them, and the command's answer to a bad file or argument."""

import pytest

import aoi_jax
from aoi_jax.sweep.cli import command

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
# The same config, with the second channel written as an alias of the first.
WITH_ALIAS = CLEAN.replace(
    "channel: {p11: 0.9, p01: 0.6}}", "channel: &same {p11: 0.9, p01: 0.6}}", 1
).replace("channel: {p11: 0.9, p01: 0.6}", "channel: *same")


def save(folder, content):
    path = folder / "my.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def save_and_load(folder, content, overrides=None):
    return aoi_jax.load_config(save(folder, content), overrides).to_dict()


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.replace("500000", number)
            for number in ("5e5", "500_000", "500000.0", "5.0E+5", "'500000'", "0500000")
        ),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n"),
        "# Müller\n" + CLEAN,
        CLEAN.replace(": ", ":\N{NO-BREAK SPACE}"),
        WITH_ALIAS,
        "x-link: &link {channel: {p11: 0.9, p01: 0.6}}\n"
        + CLEAN.replace("channel: {p11: 0.9, p01: 0.6}", "<<: *link"),
        CLEAN.replace("pfdpp, psdpp", "pfDPP, PSDPP")
        .replace("aoi,", "AoI,")
        .replace("deadline", "Deadline"),
        f"---\n{CLEAN}...\n",
    ],
)
def test_other_spellings_and_encodings_give_the_same_config(tmp_path, content):
    assert save_and_load(tmp_path, content) == save_and_load(tmp_path, CLEAN)


def test_an_override_of_an_aliased_value_changes_only_one_place(tmp_path):
    users = save_and_load(tmp_path, WITH_ALIAS, {"users.sensor.channel.p11": 0.1})["users"]
    assert users["sensor"]["channel"]["p11"] == 0.1
    assert users["video"]["channel"]["p11"] == 0.9


# Each line holds nine aliases of the line before, so the last stands for 2 * 9**12 numbers.
NESTED_ALIASES = "x-0: &x0 [1, 1]\n" + "".join(
    f"x-{line + 1}: &x{line + 1} [{f'*x{line}, ' * 9}]\n" for line in range(12)
)
# Each case is the content of a file, and a part of the error message that it must cause.
BAD_FILES = [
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
    (CLEAN.encode("utf-16"), ":1: is not UTF-8 text. Save it as UTF-8."),
    (CLEAN.encode("utf-16-le"), "saved as UTF-8."),
    (bytes(range(1, 128)), "is not valid YAML"),
    (CLEAN + "seed: !!python/object/apply:os.getpid []", "is not valid YAML"),
    ("", "is empty."),
    ("# nothing\n", "is empty."),
    ("- 1\n", "is not a mapping"),
    (CLEAN + "#" * 1_000_000, "is larger than 1 MB"),
    (NESTED_ALIASES + CLEAN, "aliases expand to more than"),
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
    ("content", "message"), BAD_FILES, ids=[message[:40] for _, message in BAD_FILES]
)
def test_bad_input_exits_2_before_any_compilation(tmp_path, capsys, compilations, content, message):
    path = save(tmp_path, content)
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
def test_a_bad_argument_exits_2(arguments, message, capsys):
    assert command(arguments) == 2
    assert message in capsys.readouterr().err
