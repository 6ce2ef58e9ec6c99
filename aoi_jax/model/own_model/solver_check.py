"""Search a large model in full before a solver tabulates it, since no run is there to watch it."""

import numpy as np

from aoi_jax.model.own_model.faults import Situation
from aoi_jax.model.own_model.reachable import check_reachable_states
from aoi_jax.model.pytrees import take_rows
from aoi_jax.model.system import System


def search_in_full(system: System) -> None:
    """Raise an `InputError` if a model that was searched only in part can reach a fault."""
    lengths = np.flatnonzero(system.length.mass)
    for group in system.groups:
        if group.watched_limits is None:
            continue
        for row in range(len(group.users)):
            user = take_rows(group, row)
            channels = np.flatnonzero(group.link.start.mass[row, ::-1])
            success = np.asarray(group.link.success())[channels, row]
            situation = Situation.on_link(
                user.program, user.parameters, channels, success, user.watched_limits
            )
            first_values = user.first_values[user.first_choice.mass > 0]
            check_reachable_states(user.program, situation, first_values, lengths, in_full=True)
