"""Approximate dynamic programming, for systems too large for the exact kind."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from pydantic import Field

from aoi_jax import records
from aoi_jax.errors import InputError, RunError
from aoi_jax.model.dynamics import Observation, Priorities
from aoi_jax.model.fields import WholeNumber
from aoi_jax.model.system import AnyArray, Shape, System
from aoi_jax.policies._interface import Footprint, Planner, Policy, Training
from aoi_jax.policies._network import Network, Situation, slot_price
from aoi_jax.records import Record
from aoi_jax.runtime import digest

FORMAT_VERSION = 1
_MOST_WIDTH = 1024
_REPLICAS_AT_ONCE = 16


class Learned(Planner):
    """Pick the largest `p G`, where a network gives the worth `G` of a delivery
    from the state and Z/V.

    It is trained on each system for `steps` steps, or read from a `file` that training wrote.
    `seed` defaults to the config's.
    """

    _uses_v: ClassVar[bool] = True
    steps: Annotated[WholeNumber, Field(ge=1, le=10**8)] = 30_000
    width: Annotated[WholeNumber, Field(ge=1, le=_MOST_WIDTH)] = 32
    seed: Annotated[WholeNumber, Field(ge=0, lt=2**63)] | None = None
    file: Path | None = None

    def _footprint(self, shape: Shape) -> Footprint:
        training = 200 * max(1024, 16 * shape.users) * self.width + 200 * self.width**2
        return Footprint(
            fixed=training,
            per_rollout=24 * shape.users * self.width,
            fixed_replicas=_REPLICAS_AT_ONCE,
        )

    def _identity(self, system: System) -> str:
        return (
            super()._identity(system)
            if self.file is None
            else self.prepare(system)._identity(system)
        )

    def prepare(self, system: System) -> Policy:
        """Only for a `file`: otherwise `_training` puts the trained policy in this one's place."""
        return _from_record(self._read(system))

    def _training(self, system: System, seed: int) -> Training | None:
        if self.file is not None:
            return None
        seed = seed if self.seed is None else self.seed

        def run(report: Callable[[float], None]) -> Record:
            from aoi_jax.policies._training import train  # optax is slow to import

            weights = _named(train(system, self.width, self.steps, seed, report))
            if not all(np.isfinite(array).all() for array in weights.values()):
                raise RunError(
                    "training diverged. Try another seed, or weights of a less extreme size."
                )
            return {
                "system": np.array(json.dumps(_describe(system))),
                "scale": np.array(slot_price(system)),
                **weights,
            }

        def finish(record: Record) -> tuple[Policy, bytes]:
            return _from_record(record), records.encode(record, FORMAT_VERSION)

        return Training(
            digest(self.steps, self.width, seed, json.dumps(_describe(system))), run, finish
        )

    def _read(self, system: System) -> Record:
        try:
            record, version = records.decode(Path(self.file or "").expanduser().read_bytes())
            if version > FORMAT_VERSION:
                raise InputError(
                    f"file: {self.file} was saved by a newer aoi_jax. Upgrade to use it."
                )
            trained_on = dict(json.loads(str(record["system"])))
            _from_record(record)
        except OSError as error:
            raise InputError(
                f"file: {self.file} cannot be read ({error.strerror}). Give the path of a trained"
                " policy."
            ) from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError):
            raise InputError(
                f"file: {self.file} is damaged, or is not a trained policy. Train it again."
            ) from None
        for name, value in _describe(system).items():
            if trained_on.get(name) != value:
                raise InputError(
                    f"file: {self.file} was trained on a system with different {name}. Remove"
                    " 'file' to train anew."
                )
        return record


def _describe(system: System) -> dict[str, Any]:
    """What a network is trained for. One serves every V."""
    parts = {
        "weights or AoI users": system.weight,
        "targets or deadline users": system.target,
        "max_age": system.max_age,
        "channels": np.hstack([system.deadline_channels, system.aoi_channels]),
        "packets": system.packet_law,
        "frame_length": system.length_law,
    }
    return {name: np.round(value, 12).tolist() for name, value in parts.items()}


def _named(network: Network) -> Record:
    leaves = jax.tree.leaves_with_path(network)
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.device_get(leaves)
    }


def _from_record(record: Record) -> Policy:
    width = min(len(record["aoi.embed.weight"]), _MOST_WIDTH)
    skeleton = eqx.filter_eval_shape(lambda: Network(width, jax.random.key(0)))
    blanks = _named(skeleton)
    if any(record[name].shape != blank.shape for name, blank in blanks.items()):
        raise ValueError("the layers do not fit together")
    network = jax.tree.unflatten(
        jax.tree.structure(skeleton), [record[name].astype(np.float32) for name in blanks]
    )
    return _Greedy(network, np.float32(record["scale"]))


class _Greedy(Policy):
    _uses_v: ClassVar[bool] = True
    network: Network
    scale: Float[AnyArray, ""]

    def _footprint(self, shape: Shape) -> Footprint:
        return Learned(width=len(self.network.aoi.own.weight))._footprint(shape)

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        price = seen.backlog / jnp.maximum(system.V, 1e-20)
        now = Situation(
            seen.age, seen.queue, price, seen.aoi_good, seen.deadline_good, seen.slots_left
        )
        worth = self.network(system, self.scale, now)
        return (
            Priorities(
                seen.aoi_success * worth.aoi[:, 1], seen.deadline_success * worth.deadline[:, 1]
            ),
            memory,
        )
