"""Reading a PyTorch state dict without running any code from the file."""

import pickle
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from iofpl_jax.errors import InputError, import_extra
from iofpl_jax.inference.weights import read_npz
from iofpl_jax.io.files import opened


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a .npz, or of a .pth or .ckpt in PyTorch's old or new format."""
    if path.suffix.lower() == ".npz":
        return read_npz(path)
    with opened(path) as stream:
        torch = import_extra("torch", "torch")
        try:
            with warnings.catch_warnings(action="ignore"):
                content = torch.load(stream, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError, KeyError, IndexError) as error:
            raise InputError(f"{path} is damaged, or holds objects that loading would have to run as code.") from error
    content = content.get("state_dict", content) if isinstance(content, Mapping) else {}
    return {name: value.float().numpy() for name, value in content.items()}
