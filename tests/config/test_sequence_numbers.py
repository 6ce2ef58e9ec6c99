"""Traces that list the numbers of the packets that arrived."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.config.traces.loading import load_trace
from tests.config.test_trace_files import read, slots_of


def slots_from(numbers):
    return slots_of(load_trace(numbers, holds="sequence_numbers"))


@pytest.mark.parametrize(
    "numbers",
    [
        [0, 1, 4, 5, 6, 9],
        np.array([0, 1, 4, 5, 6, 9]) + 10**12,
        [0, 1, 1, 4, 5, 6, 5, 9],
        [1, 0, 4, 6, 9, 5],
        [9, 6, 5, 4, 1, 0],
        [253, 254, 1, 2, 3, 6],
        np.array([65534, 2, 65535, 3, 4, 7], np.uint16),
        [2**32 - 5, 2**32 - 4, 2**32 - 1, 0, 1, 4],
    ],
    ids=["plain", "late start", "repeats", "late", "reversed", "wraps", "late at wrap", "32 bits"],
)
def test_a_log_gives_a_slot_for_each_number(numbers):
    assert slots_from(numbers) == [1, 1, 0, 0, 1, 1, 1, 0, 0, 1]


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_a_counter_may_wrap_around_many_times(bits):
    slots = np.random.default_rng(bits).random(200_000) < 0.6
    slots[[0, -1]] = True
    slots[1000:1100] = False
    assert slots_from((np.flatnonzero(slots) + 77) % 2**bits) == slots.tolist()


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ([1, 2, 2.5], "csv:3: '2.5' is not a sequence number"),
        ([1, -1, 3], "csv:2: '-1' is not a sequence number"),
        ([1, "timeout", 3], "csv:2: 'timeout' is not a sequence number"),
        ([1, 2, 10**19], "csv:3: .* at most 15 digits"),
        ([*range(200), *range(50)], "csv:201: '0' comes after 199, as if the counter had started"),
        ([*range(60_000, 60_100), 0, 1], "csv:101: '0' comes after 60099.*numpy.unwrap"),
        ([1, 2, 9000, 3, 4], "csv:4: '3' comes after 9000"),
        ([*range(10), *range(10)], "csv:11: '0' is the first of 10 repeats"),
        ([1, 0, 1, 1, 0, 1], "first of 4 repeats"),
        ([1, 2, 3, 10**12], "csv:4: '1000000000000' comes after 3, and that gap is longer"),
        (range(100, 2000, 100), "csv:2: '200' and all other numbers are a multiple of 100 apart"),
        ([1, 2, 3_000_000, 6_000_000, 9_000_000], "csv:5: .* 9,000,000 slots long, and the limit"),
    ],
)
def test_a_doubtful_log_gets_the_line_and_the_value(tmp_path, numbers, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "\n".join(map(str, numbers)), holds="sequence_numbers")


def test_rows_that_are_mostly_words_are_no_header(tmp_path):
    content = "from,to,seq\nroof,lab,17\nroof,lab,18\nroof,lab,20\n"
    assert read(tmp_path, content, 3, holds="sequence_numbers") == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("content", "column"),
    [("0\n1\n4\n5\n", None), ("3,4,7", None), ("0 9\n1 8\n4 8\n", None), ("0 9\n1 8\n4 8\n", 1)],
)
def test_without_holds_the_error_names_it(tmp_path, content, column):
    with pytest.raises(ValueError, match="add 'holds: sequence_numbers'"):
        read(tmp_path, content, column)


def test_an_array_without_holds_gets_that_advice_too():
    with pytest.raises(aoi_jax.InputError, match=r"4 at position 2 .*'holds: sequence_numbers'"):
        aoi_jax.fit_channel([0, 1, 4, 5])
