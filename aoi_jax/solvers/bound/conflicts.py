"""The lists of `conflicts` in the relaxation.

Each list is one more row: its users together make at most one attempt a slot, on average. A user's
attempt then pays the prices of all its lists, besides that of the slot.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.conflicts import ConflictLists
from aoi_jax.model.shape import Shape


def conflict_labels(shape: Shape) -> Int[np.ndarray, " users"]:
    """Return numbers that are equal for users in the same lists. Only those can share an arm."""
    lists_by_user: list[list[int]] = [[] for _ in shape.members]
    for number, users in enumerate(shape.conflicts or ()):
        for user in users:
            lists_by_user[user].append(number)
    label_of: dict[tuple[int, ...], int] = {}
    return np.array([label_of.setdefault(tuple(lists), len(label_of)) for lists in lists_by_user])


def arms_in_lists(shape: Shape, arm_of_user: Int[np.ndarray, " users"]) -> Any:
    """Return a sparse array of lists by arms, with a 1 where the arm's users are in the list."""
    from scipy import sparse  # slow to import

    lists = ConflictLists.of(shape)
    entries = np.ones(len(lists.user)), (lists.list_number, arm_of_user[lists.user])
    return sparse.csr_array(entries, (lists.lists, arm_of_user.max() + 1)).sign()


def rough_list_prices(shape: Shape, slot_price: float) -> Float[np.ndarray, " lists"]:
    """Guess each list's price. A price grows as the square of the users for each transmission."""
    sizes = np.array([len(users) for users in shape.conflicts or ()], float)
    return slot_price * (sizes * shape.transmissions / shape.users) ** 2 / 2
