"""Every result has the key in the store that version 0.3.0 gave it, whatever is renamed since.

`stored/v2/keys.json` holds the keys that 0.3.0 gives each pinned system: those of its solves, and
of a row for each built-in policy. This test plans the same sweeps, and runs none of them.
"""

import json

import pytest

from aoi_jax.sweep.execution.devices import local_workers
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.study import Study
from tests import pinned

RELEASED_KEYS = pinned.FEATURES_FOLDER.parent / "keys.json"


def planned_keys(name):
    # Users' own policies are keyed by their traces, which may change from release to release.
    labels = [label for label in pinned.LABELS[name] if label not in ("own", "recalling")]
    policies = [pinned.policy(name, label) for label in labels]
    changes = {"policies": policies, "optimum": True, "frontier": True, "V": [0.7]}
    sweep = read_sweep((pinned.SYSTEMS | pinned.WITH_FEATURES)[name], changes)
    study = Study(sweep, local_workers(Machine(devices=1, platform="cpu", memory="4GB")))
    return {row.label: row.key for row in study.rows} | {
        "optimum": study.optimum_key(0),
        "bound": study.bound_key(0),
        "frontier": study.frontier_key(0),
        "feasibility": study.feasibility_key(0),
    }


@pytest.mark.parametrize("name", pinned.LABELS)
def test_keys_are_those_of_the_release(name):
    assert planned_keys(name) == json.loads(RELEASED_KEYS.read_text())[name]
