"""The file of a trained policy, which holds its weights and describes the system they are for."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from aoi_jax.errors import InputError, RunError
from aoi_jax.model.identity import problem_key
from aoi_jax.model.system import System
from aoi_jax.policies.learned.inputs import slot_price
from aoi_jax.policies.learned.network import Network
from aoi_jax.storage import records
from aoi_jax.storage.records import Record

FORMAT_VERSION = 1
MAX_WIDTH = 1024  # of the hidden layers


def describe(system: System) -> str:
    """Describe, as JSON, what a network is trained for. V is left out: one network serves every V.

    The parameters of the basic model are listed one by one, so that an error message can name the
    one that differs. Anything beyond them is covered by a hash of the whole problem. The keys are
    part of the file's format.
    """
    parameters = {
        "weights or AoI users": system.weight,
        "targets or deadline users": system.target,
        "max_age": system.max_age,
        "channels": np.hstack([system.deadline_channels, system.aoi_channels]),
        "packets": system.packet_distribution,
        "frame_length": system.length.mass,
    }
    description = {name: np.round(value, 12).tolist() for name, value in parameters.items()}
    if system.shape.features:
        description["extensions"] = problem_key(system)
    return json.dumps(description)


def _weights_by_name(network: Network) -> Record:
    """Return the network's arrays, each named by its path, such as `aoi.embed.weight`."""
    leaves = jax.device_get(jax.tree.leaves_with_path(network))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def to_record(system: System, network: Network) -> Record:
    """Return the arrays of a trained policy's file, or raise a `RunError` if training diverged."""
    weights = _weights_by_name(network)
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise RunError("training diverged. Try another seed, or weights of a less extreme size.")
    return {"system": np.array(describe(system)), "scale": np.array(slot_price(system)), **weights}


def from_record(record: Record) -> tuple[Network, np.float32]:
    """Rebuild the network and its scale from what `to_record` returned."""
    width = min(len(record["aoi.embed.weight"]), MAX_WIDTH)
    # This gives a network with only the shapes of its arrays, without computing any of them.
    template = eqx.filter_eval_shape(lambda: Network(width, jax.random.key(0)))
    expected = _weights_by_name(template)
    if any(record[name].shape != array.shape for name, array in expected.items()):
        raise ValueError("the layers do not fit together")
    weights = [record[name].astype(np.float32) for name in expected]
    return jax.tree.unflatten(jax.tree.structure(template), weights), np.float32(record["scale"])


def read(path: Path, system: System) -> tuple[Network, np.float32]:
    """Read the network and its scale from a file.

    Raises:
        InputError: If the file cannot be read, is damaged, comes from a newer release, or was
            trained on another system.
    """
    try:
        record, version = records.decode(path.expanduser().read_bytes())
        if version > FORMAT_VERSION:
            problem = "was saved by a newer aoi_jax. Upgrade to use it."
        else:
            trained_on = dict(json.loads(str(record["system"])))
            wanted = json.loads(describe(system))
            network_and_scale = from_record(record)
            changed = [key for key in wanted | trained_on if wanted.get(key) != trained_on.get(key)]
            if not changed:
                return network_and_scale
            fix = "Remove 'file' to train anew."
            problem = f"was trained on a system with different {changed[0]}. {fix}"
    except OSError as error:
        problem = f"cannot be read ({error.strerror}). Give the path of a trained policy."
    except (ValueError, KeyError, TypeError, IndexError):
        problem = "is damaged, or is not a trained policy. Train it again."
    raise InputError(f"file: {path} {problem}")
