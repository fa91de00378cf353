"""Where `configs/` and `datasets/` are: inside the package once it is installed, beside it in a checkout."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).parent
_HOME = _PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent

CONFIG_FOLDER = _HOME / "configs"
DATASETS_FOLDER = _HOME / "datasets"


def cache_folder() -> Path | None:
    """None if IOFPL_CACHE=0, or without a home folder."""
    if os.environ.get("IOFPL_CACHE") == "0":
        return None
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "iofpl_jax"
    except RuntimeError:
        return None
