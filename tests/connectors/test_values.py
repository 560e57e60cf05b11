import math

import pytest

from streamdpc_connectors.streams.times import parse_duration, parse_time
from streamdpc_connectors.streams.values import parse_number


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        (" 1.5 ", None, 1.5),
        ("1,5", None, 1.5),
        ("-1,5e-3", ",", -0.0015),
        ("1,234", ".", 1234),
        ("1,234", ",", 1.234),
        ("1.234", ",", 1234),
        ("1.234", None, 1.234),
        ("0.123", ",", 0.123),
        ("1.234.567,8", None, 1234567.8),
        ("1,234,567.8", None, 1234567.8),
        ("1\u00a0234,5", ",", 1234.5),
        ("1'234.5", None, 1234.5),
        ("$12.50", None, 12.5),
        ("(3.5)", None, -3.5),
        ("\u22122", None, -2),
        ("0.5-", None, -0.5),
        ("\uff13\uff0e\uff15", None, 3.5),
        ("TRUE", None, 1),
        ("inf", None, math.inf),
        ("1_000", None, None),
        ("I/O Timeout", None, None),
        ("10.0.0.1", None, None),
    ],
)
def test_numbers(text, decimal, number):
    assert parse_number(text, decimal) == number


@pytest.mark.parametrize("text", ["", " ", "NA", "null", "#N/A", "NaN", "None"])
def test_missing_values(text):
    assert math.isnan(parse_number(text))


@pytest.mark.parametrize(
    ("value", "day_first"),
    [
        ("2024-03-01T10:00:00Z", None),
        ("2024-03-01 11:00:00+01:00", None),
        ("2024/03/01 10:00", True),
        ("01.03.2024 10:00:00", True),
        ("3/1/24 10:00 AM", False),
        ("1 Mar 2024 10:00", None),
        (1709287200, None),
        ("1709287200000", None),
        (1709287200 * 10**9, None),
    ],
)
def test_times(value, day_first):
    assert parse_time(value, day_first) == 1709287200 * 10**6


@pytest.mark.parametrize(
    "value", [None, "soon", math.nan, math.inf, 1e30, "2024-13-45", "9999-12-31T23:59-10:00"]
)
def test_what_is_no_time(value):
    with pytest.raises(ValueError, match="not a time"):
        parse_time(value)


def test_durations():
    assert [parse_duration("x", d) for d in ("500ms", "2m", 3, "1.5h")] == [0.5, 120, 3, 5400]
    with pytest.raises(ValueError, match="grace"):
        parse_duration("grace", "-1s")
