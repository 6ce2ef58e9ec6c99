"""One rollout that its caller steps, with the simulator's own draws. All of it fits in 32 bits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from aoi_jax.compiler.threefry import Words
from aoi_jax.model.actions import can_send
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.step import State, count_down, first_state, start_frame, step
from aoi_jax.model.system import System
from aoi_jax.simulation import draws
from aoi_jax.simulation.rollout import backlogs_in_packets


class Episode(NamedTuple):
    state: State
    keys: Words
    frame: Int[Array, ""]
    slot: Int[Array, ""]
    slots_left: Int[Array, ""]  # in this frame, this slot included


def begin(system: System, key: Words) -> Episode:
    """`key` is a replica's: its number, folded into the seed's."""
    keys, zero = draws.pair_keys(key, system.shape), jnp.int32(0)
    state = first_state(system, draws.for_run_start(system, keys), jnp.float32)
    frame_draws, _ = draws.for_frame(system, keys, zero)
    state, length = start_frame(system, jax.tree.map(jnp.asarray, state), frame_draws)
    return Episode(state, keys, zero, zero, length)


def ready(system: System, episode: Episode) -> Bool[Array, " users"]:
    return jnp.concatenate(can_send(system, episode.state.variables)[::-1])


def look(system: System, episode: Episode) -> Observation:
    state, keys, frame, slot, slots_left = episode
    _, coins = draws.for_slot(system, draws.slot_words(keys, frame, slot))
    seen = observe(
        system, state.variables, backlogs_in_packets(system, state), slots_left, frame, coins
    )
    return seen.after(state.picked, state.delivered)


def advance(system: System, episode: Episode, wanted: Bool[Array, " users"]) -> Episode:
    """Of the users who are wanted and can send, the first `transmissions` are picked."""
    state, keys, frame, slot, slots_left = episode
    picked = wanted & ready(system, episode)
    picked &= picked.cumsum() <= system.transmissions
    slot_draws, _ = draws.for_slot(system, draws.slot_words(keys, frame, slot))
    next_frame_draws, _ = draws.for_frame(system, keys, frame + 1)
    frame_ends = slots_left == 1
    state = step(system, state, picked, slot_draws)
    state, slots_left = count_down(system, state, slots_left, next_frame_draws)
    return Episode(state, keys, frame + frame_ends, jnp.where(frame_ends, 0, slot + 1), slots_left)
