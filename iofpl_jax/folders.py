"""Where `configs/` and `datasets/` are: inside the package once it is installed, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
_HOME = _PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent

CONFIG_FOLDER = _HOME / "configs"
DATASETS_FOLDER = _HOME / "datasets"
