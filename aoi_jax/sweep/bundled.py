"""The configs that come with the package."""

from pathlib import Path


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # A wheel has them inside the package; a checkout has them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
