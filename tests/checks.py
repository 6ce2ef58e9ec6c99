"""Assertions that several test files share."""

import xarray as xr


def assert_same_results(first, second):
    xr.testing.assert_equal(first.drop_vars("backend"), second.drop_vars("backend"))


def assert_bounded(found, expected, rounding):
    assert found["aoi_lower"] - rounding <= expected <= found["aoi_upper"] + rounding
    assert found["aoi_upper"] - found["aoi_lower"] <= 1e-5 * max(expected, 1e-3)
