"""Has a run reached its steady state? Judged from its replicas alone, so it works at any size.

Two things betray a start-up. Early stretches of the run have another AoI than the rest, which
gives an estimate of the bias. Or a virtual queue is still moving in the second half, which matters
even while AoI looks flat: the policy has yet to pay for its target.
"""

import numpy as np
from jaxtyping import Float, Int

EARLY_SHARES = (1 / 64, 1 / 16, 1 / 4, 1 / 2)  # a short stretch shows a short start-up best
LEAST_FRAMES = 64
# A bias of 1% must not pass, and estimates fall short while the start-up goes on.
_FLAGGED_BIAS, _PASSED_BIAS = 0.005, 0.008
_FLAGGED_GROWTH = 0.05
_SHORT_QUEUE = 60  # shorter ones count as this long: replicas can agree on a few packets by chance
_FALSE_ALARMS = 0.002  # for each of the three tests
_MISSES = 0.05
_LEAST_STRETCHES = 4


def _margin(
    spread: Float[np.ndarray, " tests"], replicas: int, chance: float
) -> Float[np.ndarray, " tests"]:
    """By how much noise alone raises a mean, with a given chance."""
    from scipy.special import stdtrit  # slow to import

    return stdtrit(replicas - 1, 1 - chance) * spread / np.sqrt(replicas)


def _exceeds(
    samples: Float[np.ndarray, "tests replicas"], spread: Float[np.ndarray, " tests"], least: float
) -> bool:
    margin = _margin(spread, samples.shape[1], _FALSE_ALARMS / 2 / max(len(samples), 1))
    return bool((np.abs(samples.mean(axis=1)) > np.maximum(margin, least)).any())


def settled(
    cost_by: Float[np.ndarray, "marks replicas"],
    slots_by: Float[np.ndarray, "marks replicas"],
    halfway: Float[np.ndarray, "constraints replicas"],
    at_end: Float[np.ndarray, "constraints replicas"],
) -> float:
    """1 if settled, 0 if not, and NaN if noise could hide a harmful bias.

    The first two are totals at the end of each early stretch, and then of the run. The others are
    the virtual queues that the policy reacts to. Halfway is the middle of the warm-up and the run
    together, or the end of the warm-up if that is later.
    """
    whole = cost_by[-1] / slots_by[-1]
    if len(whole) < 2 or not whole.any():
        return np.nan
    rest = (cost_by[-1] - cost_by[:-1]) / (slots_by[-1] - slots_by[:-1])
    bias, share = (whole - rest) / whole.mean(), (slots_by[:-1] / slots_by[-1]).mean(axis=1)
    # A short stretch may miss the rare events that a steady state has, and so look too certain.
    steady_spread = whole.std(ddof=1) / whole.mean() * np.sqrt(share / (1 - share))
    spread = np.maximum(bias.std(axis=1, ddof=1), steady_spread)
    growth = (at_end - halfway) / np.maximum(at_end.mean(axis=1, keepdims=True), _SHORT_QUEUE)
    if _exceeds(bias, spread, _FLAGGED_BIAS) or _exceeds(
        growth, growth.std(axis=1, ddof=1), _FLAGGED_GROWTH
    ):
        return 0.0
    most = np.abs(bias.mean(axis=1)) + _margin(spread, len(whole), _MISSES)
    return 1.0 if (most < _PASSED_BIAS).all() else np.nan


def grows_steadily(
    frames_at: Int[np.ndarray, " checkpoints"],
    backlogs: Float[np.ndarray, "checkpoints constraints"],
    warmup: int,
) -> bool:
    """Whether the replicas' mean of some virtual queue rises in a line to the end of the run.

    A few replicas say little about noise, so this is the method of batch means: the stretches
    between checkpoints in the run's last three quarters are the samples.
    """
    late = frames_at >= frames_at[-1] / 4
    lengths, rises = np.diff(frames_at[late])[:, None], np.diff(backlogs[late], axis=0)
    if len(lengths) < _LEAST_STRETCHES:
        return False
    slope = rises.sum(axis=0) / lengths.sum()
    variance_a_frame = ((rises - slope * lengths) ** 2 / lengths).sum(axis=0) / (len(lengths) - 1)
    spread = np.sqrt(variance_a_frame / lengths.mean())
    beyond_noise = slope > _margin(spread, len(lengths), _FALSE_ALARMS / max(len(slope), 1))
    # A queue that has risen at one pace since the warm-up began has an `at_that_pace` of 1.
    at_that_pace = slope * (warmup + frames_at[-1]) / np.maximum(backlogs[-1], _SHORT_QUEUE)
    is_large = (at_that_pace > 0.5) & (rises.sum(axis=0) > _FLAGGED_GROWTH * _SHORT_QUEUE)
    return bool((beyond_noise & is_large).any())
