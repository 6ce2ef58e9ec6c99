"""A reference rollout: a Python loop over the model's `step`, with no batch and no kernel."""

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax.model.actions import select_users
from aoi_jax.model.observation import observe
from aoi_jax.model.step import first_state, start_frame, step
from aoi_jax.model.system import as_float32
from aoi_jax.simulation import draws


def history(system, policy, frames, seed):
    """Run replica 0 of `seed`, and return four records, each with a first axis of slots.

    They are the slot's number in its frame, the policy's observation, which users were picked, and
    which of them delivered. The policy must need no memory.
    """
    all_keys = draws.replica_keys([seed], [0])
    keys = tuple(word[0, 0] for word in all_keys)  # There is only one seed and one replica.
    # The state holds virtual queues in whole units, and a policy sees them in packets.
    units_per_packet = np.concatenate([constraint.unit for constraint in system.constraints])

    @jax.jit
    def begin_frame(state, frame):
        frame_draws, _ = draws.for_frame(system, keys, frame)
        return start_frame(system, state, frame_draws)

    @jax.jit
    def one_slot(state, frame, slot, length):
        slot_draws, coins = draws.for_slot(draws.slot_words(system, keys, frame, slot))
        backlogs = jnp.concatenate(state.backlogs) / units_per_packet
        seen = observe(as_float32(system), state.variables, backlogs, length - slot, frame, coins)
        priorities, _ = policy.step(as_float32(system), seen, None)
        picked = select_users(system, priorities, seen.variables)
        state = step(system, state, picked, slot_draws)
        return state, (slot, seen, picked, state.delivered)

    with jax.enable_x64(True):
        state = first_state(system, draws.for_run_start(system, keys))
        records = []
        for frame in np.arange(frames, dtype=np.int32):
            state, length = begin_frame(state, frame)
            for slot in np.arange(int(length), dtype=np.int32):
                state, record = one_slot(state, frame, slot, length)
                records.append(jax.device_get(record))
    return jax.tree.map(lambda *by_slot: np.stack(by_slot), *records)
