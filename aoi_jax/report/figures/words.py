"""What axes, titles and footnotes say."""

import json
from typing import Any

import xarray as xr

from aoi_jax.config.schema.values import as_text
from aoi_jax.report.netcdf import stored_config, swept_keys

_OF_KEYS = {
    "max_age": "Age cap (slots)",
    "frame_length": "Frame length (slots)",
    "transmissions": "Transmissions a slot",
    "count": "Number of users",
    "target": "Target (packets/frame)",
    "budget": "Budget (transmissions/frame)",
    "packets": "Packets a frame",
    "weight": "Weight",
    "arrival": "Arrival rate",
    "p": "Success probability p",
}
_ENDS = {"from": "first user", "to": "last user"}


def _parts(dataset: xr.Dataset, key: str) -> tuple[str, str]:
    """What is swept, and whose it is unless that is everybody's."""
    if key.startswith("policies."):
        label, _, option = key.removeprefix("policies.").rpartition(".")
        return option, label
    if not key.startswith("users."):
        return key, ""
    _, user, *path = (part for part in key.split(".") if part != "channel")
    whose = [user] * (user != "*" and len(stored_config(dataset)["users"]) > 1)
    whose += [_ENDS[path.pop()]] if path[-1] in _ENDS else []
    return " ".join(path), ", ".join(whose)


def per_slot(dataset: xr.Dataset, text: str) -> str:
    """A frame of one slot is better called a slot."""
    return text.replace("frame", "slot") if dataset.sizes.get("slot") == 1 else text


def axis_label(dataset: xr.Dataset, key: str) -> str:
    what, whose = _parts(dataset, key)
    name, bracket, unit = per_slot(dataset, _OF_KEYS.get(what, what)).partition(" (")
    owner = f' "{whose}"' if what == "count" else f" of {whose}"
    return name + owner * bool(whose) + bracket + unit


def setting(dataset: xr.Dataset, key: str, value: Any) -> str:
    what, whose = _parts(dataset, key)
    name = f"{whose} {'users' if what == 'count' else what}".strip()
    return f"{name} = {as_text(value, '.4g')}"


def aoi_label(dataset: xr.Dataset, name: str = "AoI") -> str:
    weighted = bool((dataset["weight"].fillna(1) != 1).any())
    if "mean_cost" in dataset and name == "AoI":
        return f"{'Weighted' if weighted else 'Average'} cost of age"
    return f"Weighted {name}" if weighted else f"Average {name} (slots)"


def fixed(dataset: xr.Dataset) -> str:
    """The parameters that matter, and that the figure does not vary."""
    config = stored_config(dataset)
    swept = [*swept_keys(dataset), *dataset.data_vars]  # at each policy's best, V is a variable
    weigh = set(dataset["policy"].values.ravel()) - set(
        json.loads(dataset.attrs.get("ignore_v", "[]"))
    )
    constrained = dataset.sizes["deadline_user"] or "constraint" in dataset.dims
    ages, transmissions = dataset.sizes["aoi_user"], config.get("transmissions", 1)
    facts = {
        "V": f"V = {config['V']:g}" * bool(weigh and constrained and ages),
        "max_age": f"age cap {config['max_age']}" * bool(ages),
        "transmissions": f"{transmissions} transmissions a slot" * (transmissions > 1),
    }
    return "; ".join(text for key, text in facts.items() if text and key not in swept)


def confidence(dataset: xr.Dataset, marks: str) -> str:
    """A footnote on the bands or bars, which one replica does not have."""
    return f"{marks}: 95% confidence" * (dataset.sizes["replica"] > 1)
