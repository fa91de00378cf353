"""The weights that come with the package, by name. docs/model-card.md describes them."""

import zipfile
from pathlib import Path

from iofpl_jax.io.files import PathLike, local_path

_NAMES = ("default", "fast", "stereo", "default-0.2", "fast-0.2", "stereo-0.2")
_FILES = {name: f"{name}.npz" for name in _NAMES} | {"small-0.1": "small.npz"}
SHIPPED = {name: Path(__file__).with_name(file) for name, file in _FILES.items()}


def locate(source: PathLike | None) -> Path:
    """Weights at a path win over a name, but a folder of pictures does not. `shipped` is another word for `default`."""
    if source is None:
        return SHIPPED["default"]
    path, name = local_path(source), "default" if str(source) == "shipped" else str(source)
    return SHIPPED[name] if name in SHIPPED and not _holds_weights(path) else path


def forerunners(source: PathLike | None) -> list[str]:
    """If `source` is a shipped model: the weights that earlier releases had under its name."""
    path = locate(source)
    names = (name for name in SHIPPED if SHIPPED[name] == path)
    return [earlier for name in names for earlier in SHIPPED if earlier.startswith(f"{name}-")]


def _holds_weights(path: Path) -> bool:
    """An exported file, a work directory, a folder of checkpoints, or one of those."""
    return zipfile.is_zipfile(path) or any(any(path.glob(inner)) for inner in ("checkpoints", "metadata", "*/metadata"))
