"""Reading a measured channel from a file or an array, and the chain that is fitted to it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aoi_jax
from aoi_jax.config import limits
from aoi_jax.config.traces.parsing import read_file

SLOTS = [1, 1, 0, 0, 1]


def read(tmp_path, content, column=None):
    path = tmp_path / "link.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_file(path, column, "link.csv").astype(int).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "1\n1\n0\n0\n1",
        "ok\r\n1\r\n1\r\n0\r\n0\r\n1\r\n\r\n",
        "1\r1\r0\r0\r1\r",
        "TRUE\nTrue\nfalse\nFALSE\ntrue\n",
        "Link 1\n1\n1\n0\n0\n1\n",
        "1,1,0,0,1\n",
        "link 7 of the lab\n1; 1; 0; 0; 1;\n",
        "ok\t1\t1\t0\t0\t1",
        "1 1  0 0 1",
        "1:1:0:0:1",
        "[1, 1, 0, 0, 1]",
        "11001\n",
        "a,b,c,d,e\n1,1,0,0,1\n",
        "1,0;1,0;0,0;0,0;1,0",
        "   1.0000000e+00\n   1.0000000e+00\n   0.0000000e+00\n   0\n   1\n",
        '# measured on the roof\n"got through"\n"1"\n"1"\n\n"0"\n"0"\n"1"\n',
        ",ok\n0,1\n1,1\n2,0\n3,0\n4,1\n",
        ",0\n0,1\n1,1\n2,0\n3,0\n4,1\n",
        "sep=;\nok;\n1;\n1;\n0;\n0;\n1;\n",
        "1\n1\n0\n0\n1\n".encode("utf-8-sig"),
        "ok\n1\n1\n0\n0\n1\n".encode("utf-16"),
        "reçu\n1\n1\n0\n0\n1\n".encode("cp1252"),
    ],
)
def test_a_trace_is_read_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == SLOTS


@pytest.mark.parametrize("separator", [",", ";", "\t", " | ", " "])
@pytest.mark.parametrize("column", ["OK", 2])
def test_a_column_is_chosen_among_several(tmp_path, separator, column):
    rows = [("time", "ok", "note"), *((f"12:0{t}", ok, '"a, b"') for t, ok in enumerate(SLOTS))]
    table = "\n".join(separator.join(map(str, row)) for row in rows)
    assert read(tmp_path, f"Run of 3 May\n\n{table}", column) == SLOTS


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("1\n0\n2\n", None, "link.csv:3: '2' is not 0 or 1"),
        ("0.5\n1\n", None, "link.csv:1: '0.5' is not 0 or 1"),
        ("NaN\n1\n", None, "link.csv:1: 'NaN' is not 0 or 1"),
        ("ok\n1\nlost\n", None, "link.csv:3: 'lost' is not 0 or 1"),
        ("ok\n#DIV/0!\n1\n", None, "link.csv:2: '#DIV/0!' is not 0 or 1"),
        ("ok\nabout 1\n1\n", None, "link.csv:2: 'about 1' is not 0 or 1"),
        ('ok\n""\n1\n', None, "link.csv:2: a value is missing"),
        pytest.param(("1," * 200 + "\n") * 2, 1, "as if each held a link", id="rows"),
        ("1,0,,1", None, "link.csv:1: a value in column 3 is missing"),
        ("t,ok\n0,1\n1,\n2,0\n", "ok", "link.csv:3: a value is missing"),
        ("t,ok\n0,1\n1,1\n", None, "link.csv:1: has several columns. Add 'column'.*: t, ok"),
        ("t,okay\n0,1\n1,1\n", "oky", "link.csv:1: has no column 'oky'. Did you mean 'okay'"),
        ("0,1\n1,1\n", "ok", "It has no header, so give a number from 1 to 2"),
        ("ok,ok\n0,1\n1,1\n", "ok", "several columns called 'ok'"),
        ("t,ok\n0,1\n0,5,1\n", "ok", "link.csv:3: has 3 columns"),
        ("1\n1,0\n1\n", None, "link.csv:2: '1,0' is not 0 or 1"),
        ("\n\n", None, "link.csv is empty"),
        ("ok\n", None, "link.csv:1: 'ok' is not 0 or 1"),
        (b"PK\x03\x04\x00\x00", None, "not a text file"),
    ],
)
def test_anything_else_gets_the_line_and_the_cause(tmp_path, content, column, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, column)


def test_the_headers_of_numpy_and_pandas_are_no_slots(tmp_path):
    assert read(tmp_path, "# a,b\n1,0\n1,1\n", "b") == [0, 1]
    assert read(tmp_path, "0,1,2\n1,0,0\n1,1,0\n", 1) == [0, 1]


def test_a_trace_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRACE_SLOTS", 4)
    with pytest.raises(ValueError, match="csv has more than 4 slots"):
        read(tmp_path, "1,1,0,0,1")
    with pytest.raises(aoi_jax.InputError, match="more than 4 slots"):
        aoi_jax.fit_channel(SLOTS)


@pytest.mark.parametrize("array", [[], [1, 2], [[1, 0], [0, 1]], [np.nan], None, [{}]])
def test_a_bad_array_is_refused(array):
    with pytest.raises(aoi_jax.InputError, match="trace: "):
        aoi_jax.fit_channel(array)


def test_an_error_names_the_config_the_key_and_the_files_line(tmp_path):
    (tmp_path / "link.csv").write_text("1\n7\n")
    path = tmp_path / "my.yaml"
    path.write_text("max_age: 5\nusers:\n  s: {kind: aoi, channel: {trace: link.csv}}\n")
    with pytest.raises(aoi_jax.InputError, match=r"yaml:3: users.s.channel.trace: link.csv:2: '7'"):
        aoi_jax.load_config(path)
    with pytest.raises(aoi_jax.InputError, match=r"there is no file .*other.csv"):
        aoi_jax.load_config(path, {"users.s.channel.trace": "other.csv"})


def lone_aoi_on_trace(slots):
    """Go round twice, so that the second round starts with the right age."""
    ages = [1]
    for success in [*slots, *slots]:
        ages.append(1 if success else ages[-1] + 1)
    return np.mean(ages[-len(slots) :])


def stationary(matrix):
    equations = np.vstack([matrix.T - np.eye(len(matrix)), np.ones(len(matrix))])
    return np.linalg.lstsq(equations, np.eye(len(equations))[-1], rcond=None)[0]


def lone_aoi_on_chain(keys):
    """Solve for the mean of the age jointly with each state."""
    matrix = np.array(keys["transition"])
    losses = matrix * (1 - np.array(keys["success"]))
    return np.linalg.solve(np.eye(len(matrix)) - losses.T, stationary(matrix)).sum()


def bursty(seed, bursts=3000):
    """Return a trace with heavy-tailed bursts of losses."""
    rng = np.random.default_rng(seed)
    lengths = np.column_stack([rng.geometric(0.2, bursts), rng.zipf(2.4, bursts).clip(max=300)])
    return np.tile([1, 0], bursts).repeat(lengths.ravel())


@given(st.lists(st.booleans(), min_size=1, max_size=60).filter(any))
def test_a_fit_has_the_traces_share_of_successes_and_its_aoi(slots):
    keys = aoi_jax.fit_channel(slots)
    matrix = np.array(keys["transition"])
    assert matrix.min() >= 0
    assert stationary(matrix) @ keys["success"] == pytest.approx(np.mean(slots))
    assert lone_aoi_on_chain(keys) == pytest.approx(lone_aoi_on_trace(slots), rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_keeps_the_bursts_that_two_states_miss(seed):
    slots = bursty(seed)
    measured = lone_aoi_on_trace(slots)
    p11, p01 = (np.roll(slots, -1)[slots == before].mean() for before in (1, 0))
    assert 1 + (1 - p11) / (p01 * (1 - p11 + p01)) < 0.8 * measured
    assert lone_aoi_on_chain(aoi_jax.fit_channel(slots)) == pytest.approx(measured, rel=0.02)


def test_independent_losses_get_two_states():
    keys = aoi_jax.fit_channel(np.random.default_rng(0).random(100_000) < 0.7)
    np.testing.assert_allclose(keys["transition"], [[0.3, 0.7]] * 2, atol=0.01)
