import math

import pytest

from msestimate.core.rounding import rounded


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((12.79412, 11.5712, 14.1049), ("12.8", "11.6", "14.1")),
        ((48123.4, 38912.0, 60480.9), ("48,100", "38,900", "60,500")),
        ((0.127874, 0.111358, 0.146841), ("0.128", "0.111", "0.147")),
        ((-0.5706, -0.9536, -0.1876), ("-0.57", "-0.95", "-0.19")),
        ((1.0, 1.0, 1.0), ("1.000", "1.000", "1.000")),
        ((1.23456789, 1.23456788, 1.2345679), ("1.23457", "1.23457", "1.23457")),
        ((0.0, 0.0, 0.0312), ("0", "0", "0.031")),
        ((-math.inf, -math.inf, -4.21987), ("-infinity", "-infinity", "-4.220")),
        ((2.5, math.nan, math.nan), ("2.500", "n/a", "n/a")),
        ((1e-9, 1e-12, 1e20), ("1.0e-09", "1.0e-12", "1.0e+20")),
    ],
)
def test_digits_follow_the_interval(numbers, expected):
    assert rounded(*numbers) == expected


def test_a_bound_close_to_zero_keeps_its_sign():
    assert rounded(0.5, -0.0004, 1.0).interval == "-0.0004 to 1.00"
    assert rounded(0.5, 0.0004, 1.0).interval == "0.0004 to 1.00"
