"""One rollout as a loop in Python over the model's `step`, with no batch and no kernel."""

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax.model.actions import select_users
from aoi_jax.model.observation import observe
from aoi_jax.model.step import first_state, start_frame, step
from aoi_jax.model.system import as_float32
from aoi_jax.simulation import draws


def history(system, policy, frames, seed):
    """For each slot: its number in the frame, what the policy saw, who was picked and served."""
    keys = tuple(
        word[0, 0] for word in draws.pair_keys(draws.replica_keys([seed], [0]), system.shape)
    )
    unit = np.concatenate([constraint.unit for constraint in system.constraints])

    @jax.jit
    def begin(state, frame):
        return start_frame(system, state, draws.for_frame(system, keys, frame)[0])

    @jax.jit
    def one_slot(state, frame, slot, length):
        slot_draws, coins = draws.for_slot(system, draws.slot_words(keys, frame, slot))
        backlogs = jnp.concatenate(state.backlogs) / unit
        seen = observe(as_float32(system), state.variables, backlogs, length - slot, frame, coins)
        picked = select_users(
            system, policy.step(as_float32(system), seen, None)[0], seen.variables
        )
        state = step(system, state, picked, slot_draws)
        return state, (slot, seen, picked, state.delivered)

    with jax.enable_x64(True):
        state, slots = first_state(system, draws.for_run_start(system, keys)), []
        for frame in np.arange(frames, dtype=np.int32):
            state, length = begin(state, frame)
            for slot in np.arange(int(length), dtype=np.int32):
                state, record = one_slot(state, frame, slot, length)
                slots.append(jax.device_get(record))
    return jax.tree.map(lambda *each: np.stack(each), *slots)
