"""The two halves of each transition agree: `apply` for the simulator, `expectation` for the DP."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_jax.model import transitions
from aoi_jax.model.sampling import DRAW_RANGE, Categorical
from aoi_jax.model.transitions import Axis, Gather, GridAxis, Grow, Maybe, Refill, Reset, Shift

# Every probability below is a multiple of 1/4, so these draws give each outcome its exact share.
DRAWS = jnp.asarray((np.arange(4) + 0.5) * DRAW_RANGE / 4, jnp.uint32)
AXES = {"age": Axis("age", 1, 4), "held": Axis("held", 0, 2), "queue": Axis("queue", 0, 3, 2)}
DETERMINISTIC = [
    *(Shift(name, step) for name in ("age", "held") for step in (-1, 0, 1)),
    Reset("age", 1),
    Reset("age", 4),
    Reset("held", 1),
    Grow("held"),
    Grow("age"),
    Gather("age", lambda variables: variables["held"] + 1),
    Gather("held", lambda variables: (variables["age"] + variables["held"]) % 3),
]
deterministic_lists = st.lists(st.sampled_from(DETERMINISTIC), max_size=3)


@pytest.mark.slow
@pytest.mark.parametrize("by_spare_slots", [False, True])
@given(
    before=deterministic_lists,
    maybe=deterministic_lists,
    after=deterministic_lists,
    queue_step=st.sampled_from([0, -1]),
)
def test_expectation_is_the_mean_of_the_values_where_apply_leads(
    by_spare_slots, before, maybe, after, queue_step
):
    grid_axes = {
        "age": GridAxis(AXES["age"], position=-4, size=4),
        "held": GridAxis(AXES["held"], position=-3, size=3),
        "queue": GridAxis(AXES["queue"], position=-2, size=4, by_spare_slots=by_spare_slots),
    }
    values = jnp.asarray(np.random.default_rng(0).random((4, 3, 4, 1)), jnp.float32)
    in_a_slot = [
        *before,
        Maybe(Categorical.of(np.array([0.75, 0.25])), maybe),
        *after,
        Shift("queue", queue_step),
    ]
    at_frame_start = [*before, Refill("queue", Categorical.of(np.array([0, 0, 0.25, 0.75])))]

    # Each state with a packet to send appears once for each draw.
    cases = itertools.product(range(1, 5), range(3), range(1, 4), range(len(DRAWS)))
    age, held, queue, draw_index = jnp.asarray(np.array(list(cases)).T)
    variables = {"age": age, "held": held, "queue": queue}
    draw = DRAWS[draw_index]

    def mean_over_draws(array, variables, slots_left):
        index = (grid_axes[name].index_of(variables[name], slots_left) for name in AXES)
        by_case = jnp.broadcast_to(array, values.shape)[*index, 0]
        return by_case.reshape(-1, len(DRAWS)).mean(axis=1)

    def check(transition_list, slots_left, slots_left_after):
        expected_values = transitions.expectation(transition_list, values, grid_axes, slots_left)
        next_variables = transitions.apply(transition_list, variables, AXES, draw)
        np.testing.assert_allclose(
            mean_over_draws(expected_values, variables, slots_left),
            mean_over_draws(values, next_variables, slots_left_after),
            rtol=1e-6,
        )

    check(in_a_slot, slots_left=4, slots_left_after=3)
    check(in_a_slot, slots_left=2, slots_left_after=1)
    check(at_frame_start, slots_left=4, slots_left_after=4)
