"""The configs that come with the package."""

import os
from pathlib import Path

from aoi_jax.errors import InputError


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # A wheel has them inside the package; a checkout has them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str | os.PathLike[str]) -> Path:
    path, bundled = Path(os.path.expanduser(name)), bundled_configs()
    if not os.path.isfile(path) and str(name).removesuffix(".yaml") in bundled:
        return bundled[str(name).removesuffix(".yaml")]
    if not os.path.exists(path):
        mend = f"Give the path of a YAML file, or a bundled config: {', '.join(bundled)}."
        raise InputError(f"{name}: no such file. {mend}")
    return path
