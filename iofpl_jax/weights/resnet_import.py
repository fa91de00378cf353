"""timm's ImageNet ResNets, whose names are also torchvision's, under our names and layouts."""

import re
from typing import Any

import numpy as np

from iofpl_jax.io.files import PathLike
from iofpl_jax.weights.exported import check_shapes, check_values

# From our module paths to theirs; every rule that matches is applied, in order.
_RENAMES = (
    (r"^layer(\d)_(\d+)/", r"layer\1.\2."),
    (r"conv(\d)_norm", r"bn\1"),
    (r"project_norm", "downsample.1"),
    (r"project", "downsample.0"),
)
LEAVES = {"kernel": "weight", "scale": "weight", "bias": "bias", "mean": "running_mean", "var": "running_var"}


def convert(path: PathLike, arrays: dict[str, np.ndarray], wanted: dict[str, Any]) -> dict[str, np.ndarray]:
    """The encoder's `wanted` variables, from a state dict. The classifier and any stage beyond them are left out."""
    sources = {name: _their_name(name) for name in wanted}
    stages = {source.partition(".")[0] for source in sources.values()}
    kept = {name: array for name, array in arrays.items() if name.partition(".")[0] in stages}
    kept = {name: array.transpose(2, 3, 1, 0) if array.ndim == 4 else array for name, array in kept.items()}
    check_shapes(path, {sources[name]: like for name, like in wanted.items()}, kept)
    check_values(path, kept)
    return {name: np.ascontiguousarray(kept[source], np.float32) for name, source in sources.items()}


def _their_name(name: str) -> str:
    module, _, leaf = name.partition("/encoder/")[2].rpartition("/")
    for pattern, replacement in _RENAMES:
        module = re.sub(pattern, replacement, module)
    return f"{module}.{LEAVES[leaf]}"
