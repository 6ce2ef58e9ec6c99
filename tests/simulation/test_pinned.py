"""The same config and seed give the digits that earlier releases gave."""

import pytest

from tests import pinned

# The policies that the quick tests run on each system. All other pairs are marked slow.
QUICK = {
    "paper": ["pfdpp", "psdpp"],
    "random_traffic": ["own", "round_robin"],
    "one_slot_frames": ["max_weight", "every_frame"],
    "long_frames": ["debt_first"],
    "four_channels": ["reuse"],
    "three_channels": ["pfdpp"],
    "forty_users": ["randomized"],
    "ages_only": ["psdpp"],
    "deadlines_only": ["pfdpp"],
    "separate_cycles": ["optimal"],
    "paper_with_warmup": ["lagrangian"],
    "forty_users_with_warmup": ["greedy"],
    "arrivals": ["psdpp"],
    "no_buffer": ["whittle_exact"],
    "costs": ["psdpp"],
    "step_costs": ["greedy"],
    "budgets": ["recalling"],
    "current_fading": ["round_robin"],
    "all_at_once": ["psdpp"],
    "thirty_users_three_send": ["randomized"],
    "mixed_crowd": ["psdpp"],
}
CASES = [
    pytest.param(name, label, marks=[] if label in QUICK[name] else [pytest.mark.slow])
    for name, labels in pinned.LABELS.items()
    for label in labels
]


@pytest.mark.parametrize(("name", "label"), CASES)
def test_simulated_digits(name, label):
    pinned.assert_as_pinned(name, label)
