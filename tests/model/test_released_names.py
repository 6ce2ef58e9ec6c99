"""Users' policies can still read `system.packet_law` and `seen.levels`, as in version 0.3.0."""

import numpy as np
import pytest

from aoi_jax.model.observation import Observation
from tests.systems import RANDOM_TRAFFIC, system_of


def test_packet_law_is_a_read_only_name_for_packet_distribution():
    system = system_of(RANDOM_TRAFFIC)
    np.testing.assert_allclose(system.packet_law, [[0.2, 0.3, 0, 0.5]])
    np.testing.assert_array_equal(system.packet_law, system.packet_distribution)
    with pytest.raises(AttributeError):
        system.packet_law = None


def test_levels_is_a_read_only_name_for_variables():
    blank = Observation(**dict.fromkeys(Observation._fields))
    seen = blank._replace(variables=({"age": np.array([3])},))
    assert seen.levels is seen.variables
    with pytest.raises(AttributeError):
        seen.levels = ()
