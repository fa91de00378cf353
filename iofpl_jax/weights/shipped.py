"""The weights that come with the package, by name. docs/model-card.md describes them."""

from pathlib import Path

from iofpl_jax.io.files import PathLike, local_path

_FILES = {"default": "default.npz", "fast": "fast.npz", "stereo": "stereo.npz", "small-0.1": "small.npz"}
SHIPPED = {name: Path(__file__).with_name(file) for name, file in _FILES.items()}


def locate(source: PathLike | None) -> Path:
    """A path that exists wins over a name. `shipped` is another word for `default`."""
    if source is None:
        return SHIPPED["default"]
    path, name = local_path(source), "default" if str(source) == "shipped" else str(source)
    return path if path.exists() else SHIPPED.get(name, path)
