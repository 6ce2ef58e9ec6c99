"""Twenty seeded random systems of 10 to 200 users.

They were fixed before any policy was tuned, so they are a fair test. Keep the order of the random
draws, or the systems will change.
"""

from typing import Any

import numpy as np

SYSTEM_COUNT = 20


def _random_channel(rng: np.random.Generator, has_memory: bool) -> tuple[dict[str, float], float]:
    """Return a channel's config, and its long-run probability of success."""
    success = rng.uniform(0.3, 0.95)
    correlation = rng.uniform(0, 0.8)  # between the states of consecutive slots
    if not has_memory:
        return {"p": success}, success
    p01 = success * (1 - correlation)
    return {"p11": p01 + correlation, "p01": p01}, success


def random_system(number: int) -> dict[str, Any]:
    """Return the config of the system with this number.

    The number of users grows geometrically with `number`, and odd numbers have deadline users.
    Each other feature is on or off at random.
    """
    rng = np.random.default_rng([2109, number])
    user_count = round(10 * 20 ** (number % SYSTEM_COUNT / (SYSTEM_COUNT - 1)))
    deadline_share = rng.uniform(0.2, 0.5)
    deadline_count = round(user_count * deadline_share) if number % 2 else 0
    transmissions = int(rng.choice([1, 1, 2, 1 + user_count // 20]))
    frame_length = max(4, 4 * deadline_count // transmissions) if deadline_count else 1
    knowledge = "current" if rng.random() < 0.2 else "previous"
    has_memory, has_arrivals, has_square_cost, has_budgets = rng.random(4) < [0.6, 0.3, 0.25, 0.3]
    load = rng.uniform(0.3, 0.6)  # the largest share of all transmissions that the targets need

    users: dict[str, Any] = {}
    for index in range(user_count - deadline_count):
        weight = float(rng.integers(1, 6))
        channel, _ = _random_channel(rng, has_memory)
        user = {"kind": "aoi", "weight": weight, "channel": channel}
        if has_arrivals:
            user |= {"arrival": rng.uniform(0.3, 0.9), "buffer": "none"}
        if has_square_cost:
            user["cost"] = {"power": 2}
        if has_budgets and index % 3 == 0:
            user["budget"] = 0.4 * transmissions * frame_length / user_count
        users[f"sensor{index}"] = user
    for index in range(deadline_count):
        channel, success = _random_channel(rng, has_memory)
        packets = int(rng.integers(1, 5))
        target = min(0.6 * packets, load * success * transmissions * frame_length / deadline_count)
        users[f"stream{index}"] = {
            "kind": "deadline",
            "packets": packets,
            "channel": channel,
            "target": round(target, 3),
        }
    return {
        "transmissions": transmissions,
        "knowledge": knowledge,
        "frame_length": frame_length,
        "max_age": 12 * user_count // transmissions + 40,
        "users": users,
    }
