"""Results that several tests of figures draw, simulated once."""

import pytest

from tests.systems import run_and_warnings, small


@pytest.fixture(scope="session")
def target_sweep():
    """Two policies over two values of V and four targets, of which the last is infeasible."""
    sweep = {"users.b.target": [0.5, 1, 1.5, 2.9], "V": [0.3, 1]}
    policies = ["psdpp", "round_robin"]
    return run_and_warnings(small(policies=policies, sweep=sweep, optimum=True, slots=8000))[0]


@pytest.fixture
def at_one_v(target_sweep):
    return target_sweep.sel(V=1)
