"""Find a config file by its path, or by the name of a config that comes with the package."""

import os
from pathlib import Path

from aoi_jax.errors import InputError


def bundled_configs() -> dict[str, Path]:
    """Return the files of the configs that come with the package, by names such as `fig2`."""
    package = Path(__file__).parent.parent
    # A wheel has them inside the package; a checkout has them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str | os.PathLike[str]) -> Path:
    """Return the file that `name` stands for. An existing file goes before a bundled config."""
    path = Path(os.path.expanduser(name))
    bundled = bundled_configs()
    bundled_name = str(name).removesuffix(".yaml")
    if not os.path.isfile(path) and bundled_name in bundled:
        return bundled[bundled_name]
    if not os.path.exists(path):
        fix = f"Give the path of a YAML file, or a bundled config: {', '.join(bundled)}."
        raise InputError(f"{name}: no such file. {fix}")
    return path
