"""Reading a PyTorch state dict without PyTorch, and without running any code from the file.

`torch.save` writes a pickle in which tensors refer to raw storages by key. The new format keeps both in a zip
file; the old one is five pickles in a row, then the storages. PyTorch's own safe loader would need a download of
gigabytes, and refuses Lightning checkpoints that hold settings objects; here such objects are simply inert.
"""

import collections
import pickle
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import opened
from iofpl_jax.io.npz import read_arrays

_OLD_FORMAT_MARK = 0x1950A86A20F9469CFC6C
_ELEMENTS = {"Float": "<f4", "Double": "<f8", "Half": "<f2", "Long": "<i8", "Int": "<i4", "Byte": "u1", "Bool": "?"}


@dataclass(frozen=True)
class _Tensor:
    storage: tuple[str, str]  # Its key and element type.
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def values(self, storages: dict[str, bytes]) -> np.ndarray:
        key, dtype = self.storage
        size = np.dtype(dtype).itemsize
        strides = [stride * size for stride in self.strides]
        return np.ndarray(self.shape, dtype, storages[key], self.offset * size, strides)  # NumPy checks the bounds.


class _Inert:
    """Stands in for every class and function that the file names, apart from those that describe tensors."""

    def __init__(self, *_arguments: Any, **_options: Any) -> None:
        pass

    __call__ = __setstate__ = __setitem__ = append = extend = __init__


class _Unpickler(pickle._Unpickler):
    """Python's own, since the one in C fills gigabytes for a damaged index into its memo."""

    def __init__(self, stream: IO[bytes]) -> None:
        super().__init__(stream, encoding="latin1")
        self.dtypes: dict[str, str] = {}

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda storage, offset, shape, strides, *_: _Tensor(storage, offset, shape, strides)
        if module == "torch._utils" and name == "_rebuild_parameter":
            return lambda tensor, *_: tensor
        if module.startswith("torch") and name.endswith("Storage"):
            return _ELEMENTS[name.removesuffix("Storage")]
        return type("Inert", (_Inert,), {})

    def persistent_load(self, reference: Any) -> Any:
        if reference[0] != "storage":
            return _Inert
        _, dtype, key, *_ = reference
        self.dtypes[key] = dtype
        return key, dtype


def _read_new_format(stream: IO[bytes]) -> tuple[Any, dict[str, bytes]]:
    with zipfile.ZipFile(stream) as archive:
        folder = archive.namelist()[0].partition("/")[0]
        unpickler = _Unpickler(archive.open(f"{folder}/data.pkl"))
        content = unpickler.load()
        return content, {key: archive.read(f"{folder}/data/{key}") for key in unpickler.dtypes}


def _read_old_format(stream: IO[bytes]) -> tuple[Any, dict[str, bytes]]:
    mark, _version, _platform = (_Unpickler(stream).load() for _ in range(3))
    if mark != _OLD_FORMAT_MARK:
        raise ValueError("it lacks PyTorch's mark")
    unpickler = _Unpickler(stream)
    content, storages = unpickler.load(), {}
    for key in _Unpickler(stream).load():
        count = int.from_bytes(stream.read(8), "little")
        storages[key] = stream.read(count * np.dtype(unpickler.dtypes[key]).itemsize)
    return content, storages


def _read_safetensors(path: Path) -> dict[str, np.ndarray]:
    import safetensors.numpy

    with opened(path) as stream:
        try:
            return safetensors.numpy.load(stream.read())
        except safetensors.SafetensorError as error:
            raise InputError(f"{path} is truncated, damaged or not a safetensors file: {error}.") from error
        except KeyError as error:
            raise InputError(f"{path} holds values of type {error}. Save it in float32.") from error


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a .npz or .safetensors file, or of a .pth or .ckpt in PyTorch's old or new format."""
    if path.suffix.lower() == ".npz":
        return read_arrays(path)
    if path.suffix.lower() == ".safetensors":
        return _read_safetensors(path)
    with opened(path) as stream:
        is_zip = stream.read(2) == b"PK"
        stream.seek(0)
        try:
            content, storages = _read_new_format(stream) if is_zip else _read_old_format(stream)
            tensors = content.get("state_dict", content) if isinstance(content, Mapping) else None
            if not isinstance(tensors, Mapping) or not all(isinstance(value, _Tensor) for value in tensors.values()):
                raise ValueError("it holds objects other than tensors, which are never run")
            return {str(name): tensor.values(storages) for name, tensor in tensors.items()}
        except Exception as error:  # A damaged pickle can raise any type.
            raise InputError(f"{path} is truncated, damaged or not a PyTorch state dict: {error}.") from error
