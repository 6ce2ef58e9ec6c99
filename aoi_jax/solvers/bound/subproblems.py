"""Each arm's best policy under a tariff: for AoI users by policy iteration, which takes a few
sweeps however long their cycles are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.solvers.bound import arm_dp
from aoi_jax.solvers.bound.arm_dp import Anchors, Tariff
from aoi_jax.solvers.bound.arms import Arms

_MOST_IMPROVEMENTS = 100


class Best(NamedTuple):
    """For an AoI user these are per slot, and for a deadline user per frame."""

    cost: Float[np.ndarray, " arms"]  # with what the tariff adds
    slopes: Tariff  # of the cost: the attempts, and the deliveries negated
    anchors: Anchors | None
    drift: Anchors | None  # the anchors' slope, as every attempt gets dearer


def in_chunks(function: Callable[..., PyTree], arms: Arms, phases: int, *more: PyTree) -> PyTree:
    """`function(arms, *more)`, for a few arms at a time. All arrays end with their axis."""
    parts = [
        jax.device_get(function(*jax.tree.map(lambda leaf: leaf[..., chunk], (arms, *more))))  # noqa: B023
        for chunk in arms.chunks(phases)
    ]
    return jax.tree.map(lambda *own: np.concatenate(own, axis=-1)[..., : arms.count], *parts)


def _first_anchors(arms: Arms, phases: int, guess: Anchors | None) -> Anchors:
    landed = phases, len(arms.law), arms.youngest, *[1] * (len(arms.axes) - 1), arms.count
    sizes = landed, (phases, *arms.layer, arms.count), (arms.count,)
    return Anchors(*map(np.broadcast_to, guess or (0.0, 0.0, 0.0), sizes))


def _as_rows(anchors: Anchors) -> Float[np.ndarray, "entries arms"]:
    return np.vstack([own.reshape(-1, own.shape[-1]) for own in anchors])


def _like(anchors: Anchors, rows: Float[np.ndarray, "entries arms"]) -> Anchors:
    parts = np.split(rows, np.cumsum([own[..., 0].size for own in anchors[:2]]))
    return Anchors(*(part.reshape(own.shape) for part, own in zip(parts, anchors, strict=True)))


def _policy_iteration(arms: Arms, lengths: np.ndarray, tariff: Tariff, anchors: Anchors) -> Best:
    """Newton's method on a sweep. Values are relative to their mean just after a delivery."""
    origin = jax.tree.map(np.zeros_like, anchors)
    origin.landed[:, :, 0].flat = arm_dp.phase_shares(lengths)[:, None, None] * arms.law
    origin, now, earlier = _as_rows(origin), _as_rows(anchors), None
    prices, entries = np.abs(tariff.attempt).max(axis=0) + np.abs(tariff.delivery), len(now)
    for _ in range(_MOST_IMPROVEMENTS):
        swept, slopes = map(
            np.asarray, arm_dp.linearise(arms, lengths, tariff, _like(anchors, now))
        )
        residual = np.vstack([swept - now[:-1], -(origin * now).sum(axis=0)])
        matrix = np.vstack([np.eye(entries)[:-1, :, None] - slopes[:, :entries], origin[None]])
        by_tariff = np.pad(slopes[:, entries:], ((0, 1), (0, 0), (0, 0)))
        # A steep cost makes some values huge, and their rounding must not reach the others.
        size = np.abs(now) + np.abs(residual)
        size += size[: anchors.landed[..., 0].size].max(axis=0) + size[-1] + prices + 1e-100
        matrix, wanted = matrix * size / size[:, None], np.hstack([residual[:, None], by_tariff])
        stacked = (np.moveaxis(own, -1, 0) for own in (matrix, wanted / size[:, None]))
        steps = np.moveaxis(np.linalg.solve(*stacked), 0, -1) * size[:, None]
        now = now + steps[:, 0]
        small = np.abs(residual) <= 1e-9 * np.abs(now[-1]) + 1e-13 * size
        same_policy = earlier is not None and (slopes == earlier).all(axis=(0, 1))
        if (small.all(axis=0) | same_policy).all():
            break
        earlier = slopes
    drift = _like(anchors, steps[:, 1:-1].sum(axis=1))
    return Best(now[-1], Tariff(steps[-1, 1:-1], steps[-1, -1]), _like(anchors, now), drift)


def respond(arms: Arms, lengths: np.ndarray, tariff: Tariff, guess: Anchors | None = None) -> Best:
    """`lengths` is the chance of each frame length, with an entry for each phase of the tariff."""

    def solve(arms: Arms, tariff: Tariff, anchors: Any) -> Best:
        if arms.has_ages:
            return _policy_iteration(arms, lengths, tariff, anchors)
        cost, slopes = arm_dp.frame_with_slopes(arms, lengths, tariff)
        return Best(cost, slopes, None, None)

    anchors = _first_anchors(arms, len(lengths), guess) if arms.has_ages else None
    return in_chunks(solve, arms, len(lengths), tariff, anchors)
