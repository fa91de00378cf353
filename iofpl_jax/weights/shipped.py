"""The weights that come with the package, by name. docs/model-card.md describes them."""

import zipfile
from pathlib import Path

from iofpl_jax.io.files import PathLike, local_path

RECIPES = {"iofpl": "iofpl", "default": "default", "fast": "fast", "stereo": "signed_stereo"}
"""The config that made each."""
SHIPPED = {name: Path(__file__).with_name(f"{name}.npz") for name in RECIPES}


def shipped_name(source: PathLike | None) -> str:
    """Empty if `source` is not a shipped model. Weights at a path win over a name; a folder of pictures does not."""
    if source is None:
        return "default"
    return str(source) if str(source) in SHIPPED and not _holds_weights(local_path(source)) else ""


def locate(source: PathLike | None) -> Path:
    return SHIPPED.get(shipped_name(source)) or local_path(source or "")


def _holds_weights(path: Path) -> bool:
    """An exported file, a work directory, a folder of checkpoints, or one of those."""
    return zipfile.is_zipfile(path) or any(any(path.glob(inner)) for inner in ("checkpoints", "metadata", "*/metadata"))
