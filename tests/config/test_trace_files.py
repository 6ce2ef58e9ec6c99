"""Reading a measured channel from a file or an array, and the chain that is fitted to it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aoi_jax
from aoi_jax.config import limits
from aoi_jax.config.traces.loading import beside, load_trace

SLOTS = [1, 1, 0, 0, 1]


def slots_of(trace):
    return (trace.states == trace.success_state).astype(int).tolist()


def read(tmp_path, content, column=None, **keys):
    (tmp_path / "link.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    with beside(str(tmp_path / "my.yaml")):
        return slots_of(load_trace("link.csv", column, **keys))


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
        'Link report\n""\nreceived\n1\n1\n0\n0\n1\n',
        "a line of text\n" * 19 + "ok\n1\n1\n0\n0\n1\n",
        "% 1 = success, 0 = loss\n1\n1\n// a break\n0\n0\n1\n",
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
        ('ok\n""\n1\n', None, "link.csv:2: an empty cell is not 0 or 1"),
        pytest.param(("1," * 200 + "\n") * 2, 1, "as if each held a link", id="rows"),
        ("1,0,,1", None, "link.csv:1: an empty cell in column 3 is not 0 or 1"),
        ("t,ok\n0,1\n1,\n2,0\n", "ok", "link.csv:3: an empty cell is not 0 or 1"),
        ("t,ok\n0,1\n1,1\n", None, "link.csv:1: has several columns. Add 'column'.*: t, ok"),
        ("t,okay\n0,1\n1,1\n", "oky", "link.csv:1: has no column 'oky'. Did you mean 'okay'"),
        ("1,1\n1,1\n", "ok", "It has no header.*, so give a number from 1 to 2"),
        ("ok,ok\n0,1\n1,1\n", "ok", "several columns called 'ok'"),
        ("t,ok\n0,1\n0,5,1\n", "ok", "link.csv:3: has 3 columns"),
        ("1\n1,0\n1\n", None, "link.csv:2: '1,0' is not 0 or 1"),
        ("\n\n", None, "link.csv:1: has no values"),
        ("ok\n", None, "link.csv:1: has no values"),
        (b"PK\x03\x04\x00\x00", None, "not a text file"),
        ("ok\n1\n0\n".encode("utf-16"), None, "link.csv is not .* UTF-8. Save it as CSV in UTF-8"),
        ('ok,note\n1,a\n0,"b\n1,c\n', "ok", "link.csv:3: cannot be read as CSV.*quote is closed"),
        ('note,ok\n"a\nb",1\nc,2\n', "ok", "link.csv:4: '2' is not 0 or 1"),
        ("t,ok\n0,1\n1,0\n2,1\nend\n", "ok", "link.csv:5: an empty cell is not 0 or 1"),
        ("ok\nyes\nno\nyes\n", None, "link.csv:2: 'yes' is not 0 or 1"),
        ('"a" "b"\n"1" 0 1\n"2" 1 1\n', "b", "no header with a name for each column"),
        ("0,1,2\n1,0,0\n1,1,0\n", 3, "has no column '3'. Use one of: 0, 1, 2"),
    ],
)
def test_anything_else_gets_the_line_and_the_cause(tmp_path, content, column, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, column)


def test_the_headers_of_numpy_and_pandas_are_no_slots(tmp_path):
    assert read(tmp_path, "# a,b\n1,0\n1,1\n", "b") == [0, 1]
    assert read(tmp_path, "0,1,2\n1,0,0\n1,1,0\n", 1) == [0, 1]


@pytest.mark.parametrize("note", ["north\nwall", "north\n\n# 2; east", "ok", "a; b"])
def test_a_note_does_not_disturb_the_table(tmp_path, note):
    for row in range(len(SLOTS)):
        table = pd.DataFrame({"note": "roof", "ok": SLOTS})
        table.loc[row, "note"] = note
        assert read(tmp_path, table.to_csv(index=False), "ok") == SLOTS


def test_a_header_that_could_be_values_needs_a_word(tmp_path):
    content = pd.DataFrame(np.array([[1] * 5, SLOTS]).T).to_csv(index=False)
    with pytest.raises(ValueError, match=r"csv:1: '0,1' could be values.*pandas.*'header: false'"):
        read(tmp_path, content, 1)
    assert read(tmp_path, content, 1, header=True) == SLOTS
    assert read(tmp_path, content, 2, header=False) == [1, *SLOTS]
    assert read(tmp_path, "0\n1\n0\n") == [0, 1, 0]
    assert read(tmp_path, "0\n1\n0\n", header=True) == [1, 0]


@pytest.mark.parametrize(
    "content", ["0\nTrue\nFalse\n", "0\n500\n501\n", "0,1,2\n1,1,0\n2,0,3\n", "Run,\n0,1\n1,1\n"]
)
def test_other_doubtful_headers_are_refused(tmp_path, content):
    with pytest.raises(ValueError, match="could be values, or the header"):
        read(tmp_path, content, 1)


@pytest.mark.parametrize(
    "name",
    "lost,Loss,dropped,error,FAILED,pktLost,packetloss,is_dropped,CRCError,rx err,timed_out,missed,"
    "NACK,not_received,undelivered,no_ack,PER,lost1,no_errors".split(","),
)
def test_a_column_whose_name_says_loss_needs_holds(tmp_path, name):
    content = pd.DataFrame({"seq": range(5), name: SLOTS}).to_csv(index=False)
    for column in (name, 2):
        with pytest.raises(
            ValueError, match=rf"csv:1: the column is called '{name}'.*holds: losses"
        ):
            read(tmp_path, content, column)
    assert read(tmp_path, content, name, holds="losses") == [0, 0, 1, 1, 0]
    assert read(tmp_path, content, name, holds="successes") == SLOTS


@pytest.mark.parametrize(
    "name",
    "lossless,error_free,not_lost,no_loss,transmission,backdrop,Sierra,ack,ok per slot".split(","),
)
def test_other_names_do_not(tmp_path, name):
    assert read(tmp_path, f"lost,{name}\n0,1\n1,0\n", name) == [1, 0]


@pytest.mark.parametrize(
    "content", ["lost\n0\n1\n", "# lost\n0\n1\n", "# packet lost\n0\n1\n", "lost,0,1", "lost\n0 1"]
)
def test_a_name_that_says_loss_is_seen_in_any_layout(tmp_path, content):
    with pytest.raises(ValueError, match="holds: losses"):
        read(tmp_path, content)
    assert read(tmp_path, content, holds="losses") == [1, 0]


def test_holds_applies_to_arrays():
    expected = aoi_jax.fit_channel(SLOTS)
    lost = pd.Series([0, 0, 1, 1, 0], name="lost")
    assert aoi_jax.fit_channel(lost, holds="losses") == expected
    assert aoi_jax.fit_channel([3, 4, 7], holds="Sequence numbers") == expected
    for named in (lost, lost.to_frame()):
        with pytest.raises(aoi_jax.InputError, match="trace: the array is called 'lost'"):
            aoi_jax.fit_channel(named)
    with pytest.raises(
        aoi_jax.InputError, match=r"holds: 'lost' cannot be used. Write successes, losses or"
    ):
        aoi_jax.fit_channel(lost, holds="lost")


@pytest.mark.parametrize("separator", ["", ":"])
def test_a_long_row_may_be_one_cell(tmp_path, separator):
    assert read(tmp_path, separator.join(map(str, SLOTS * 30_000))) == SLOTS * 30_000


def test_a_trace_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRACE_SLOTS", 4)
    with pytest.raises(ValueError, match="csv:1: the row has more than 4 slots"):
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
