"""The file of a trained policy: its weights, and the system that they are for."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from aoi_jax.errors import InputError, RunError
from aoi_jax.model.identity import problem_key
from aoi_jax.model.system import System
from aoi_jax.policies.learned.network import Network, slot_price
from aoi_jax.storage import records
from aoi_jax.storage.records import Record

FORMAT_VERSION = 1
MOST_WIDTH = 1024


def describe(system: System) -> str:
    """What a network is trained for, as JSON. One network serves every V.

    The format spells out the basic model, so that a refusal can name what differs. Whatever a
    system has beyond that is covered by its identity.
    """
    parts = {
        "weights or AoI users": system.weight,
        "targets or deadline users": system.target,
        "max_age": system.max_age,
        "channels": np.hstack([system.deadline_channels, system.aoi_channels]),
        "packets": system.packet_distribution,
        "frame_length": system.length.mass,
    }
    extended = {"extensions": problem_key(system)} if system.shape.features else {}
    return json.dumps({name: np.round(own, 12).tolist() for name, own in parts.items()} | extended)


def _weights(network: Network) -> Record:
    leaves = jax.device_get(jax.tree.leaves_with_path(network))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def to_record(system: System, network: Network) -> Record:
    weights = _weights(network)
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise RunError("training diverged. Try another seed, or weights of a less extreme size.")
    return {"system": np.array(describe(system)), "scale": np.array(slot_price(system)), **weights}


def from_record(record: Record) -> tuple[Network, np.float32]:
    width = min(len(record["aoi.embed.weight"]), MOST_WIDTH)
    skeleton = eqx.filter_eval_shape(lambda: Network(width, jax.random.key(0)))
    blanks = _weights(skeleton)
    if any(record[name].shape != blank.shape for name, blank in blanks.items()):
        raise ValueError("the layers do not fit together")
    leaves = [record[name].astype(np.float32) for name in blanks]
    return jax.tree.unflatten(jax.tree.structure(skeleton), leaves), np.float32(record["scale"])


def read(path: Path, system: System) -> tuple[Network, np.float32]:
    try:
        record, version = records.decode(path.expanduser().read_bytes())
        fault = "was saved by a newer aoi_jax. Upgrade to use it."
        if version <= FORMAT_VERSION:
            then, now = dict(json.loads(str(record["system"]))), json.loads(describe(system))
            trained = from_record(record)
            changed = [key for key in now | then if now.get(key) != then.get(key)]
            if not changed:
                return trained
            mend = "Remove 'file' to train anew."
            fault = f"was trained on a system with different {changed[0]}. {mend}"
    except OSError as error:
        fault = f"cannot be read ({error.strerror}). Give the path of a trained policy."
    except (ValueError, KeyError, TypeError, IndexError):
        fault = "is damaged, or is not a trained policy. Train it again."
    raise InputError(f"file: {path} {fault}")
