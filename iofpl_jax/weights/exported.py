"""A model's settings with its variables, and the exported file: a .npz of plain arrays and one JSON header."""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import struct, traverse_util

from iofpl_jax import migration, settings
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike, check_version, write_bytes
from iofpl_jax.io.npz import read_arrays
from iofpl_jax.losses import LossConfig
from iofpl_jax.models import ModelConfig, Variables, factory
from iofpl_jax.own import MissingPartError
from iofpl_jax.small.config import parse_model

FORMAT_VERSION = 1
_HEADER = "iofpl_header"


class Weights(struct.PyTreeNode):
    """A pytree of the variables, so it passes through `jit` and `eval_shape` with its settings."""

    config: ModelConfig = struct.field(pytree_node=False)
    variables: Variables
    loss: LossConfig | None = struct.field(pytree_node=False, default=None)
    """What they were trained with, if that is known."""

    @property
    def sections(self) -> dict[str, Any]:
        """As in a run's config."""
        return {name: dataclasses.asdict(each) for name, each in (("model", self.config), ("loss", self.loss)) if each}


def flat(variables: Variables) -> dict[str, Any]:
    return traverse_util.flatten_dict(variables, sep="/")


def nested(arrays: dict[str, Any]) -> Variables:
    return {"batch_stats": {}, **traverse_util.unflatten_dict(arrays, sep="/")}


def check_shapes(path: PathLike, expected: dict[str, Any], found: dict[str, Any]) -> None:
    """Loading is strict: anything missing, unexpected or misshapen is an error."""
    problems = [f"{name} is missing" for name in expected if name not in found]
    problems += [f"{name} is unexpected" for name in found if name not in expected]
    problems += [
        f"{name} has shape {found[name].shape}, not {array.shape}"
        for name, array in expected.items()
        if name in found and found[name].shape != array.shape
    ]
    if problems:
        more = f"; and {len(problems) - 5} more" if len(problems) > 5 else ""
        raise InputError(f"{path} does not fit the model: {'; '.join(problems[:5])}{more}.")


def check_values(path: PathLike, arrays: dict[str, np.ndarray], *, finite: bool = True) -> None:
    for name, array in arrays.items():
        if array.dtype.kind not in "fiu":
            raise InputError(f"{path} is damaged: {name} holds {array.dtype}, not real numbers.")
        if finite and not (np.abs(array) <= np.finfo(np.float32).max).all():
            raise InputError(f"{path} is damaged: {name} holds NaN or infinity. Use an earlier checkpoint.")


def mean_weights(models: list[Weights]) -> Weights:
    """With the last one's settings. A mean is of use only for models that were trained one from the other."""
    for number, model in enumerate(models[:-1], start=1):
        check_shapes(f"Checkpoint {number} of {len(models)}", flat(models[-1].variables), flat(model.variables))
    variables = jax.tree.map(lambda *arrays: np.mean(arrays, axis=0), *(model.variables for model in models))
    return models[-1].replace(variables=variables)


def likeness(first: Weights, second: Weights) -> float:
    """The median cosine between their kernels: near one within a training, and near zero between unrelated ones."""
    both = zip(*(jax.tree.leaves(each.variables["params"]) for each in (first, second)), strict=True)
    kernels = [(a.ravel(), b.ravel()) for a, b in both if a.ndim > 1]
    return float(np.median([a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1) for a, b in kernels]))


def write_exported(path: PathLike, weights: Weights, *, half: bool = False) -> None:
    """`half` stores the convolution kernels, which are nearly all of the size, as float16."""
    arrays = flat(jax.device_get(weights.variables))
    for name, array in arrays.items():
        if half and array.ndim > 1 and np.abs(array).max() <= np.finfo(np.float16).max:
            arrays[name] = array.astype(np.float16)
    header = json.dumps({"format_version": FORMAT_VERSION, **weights.sections})
    archive = io.BytesIO()  # On a full disk, older NumPy leaves its archive open, which later prints a traceback.
    np.savez(archive, **{_HEADER: np.array(header), **arrays})
    write_bytes(path, archive.getvalue())


def read_exported(path: Path, *, check: bool = True) -> Weights:
    """Checking the shapes needs a trace of the model."""
    arrays = {} if path.suffix.lower() in (".pth", ".ckpt", ".pt") else read_arrays(path)
    if _HEADER not in arrays:
        raise InputError(f"{path} is not an iofpl-jax weights file. Convert HD³'s weights with: iofpl import-hd3")
    try:
        text = arrays.pop(_HEADER)  # NumPy would make a string even of numbers that are no characters.
        header = json.loads(text.astype(text.dtype.newbyteorder("<")).tobytes().decode("utf-32-le").rstrip("\0"))
        check_version(path, header["format_version"], FORMAT_VERSION)
        config = parse_model(migration.model_settings(header["model"]))
        loss = settings.parse(LossConfig, header["loss"], "loss.") if "loss" in header else None
    except MissingPartError as error:
        raise MissingPartError(f"{path}: {error}") from None
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path} has a damaged header: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        raise InputError(f"{path} has a damaged header. Export the weights again.") from error
    if check:
        blocks = config.decoder_blocks * (
            1 if any("/level/" in name for name in arrays) else config.levels - config.context
        )
        if config.family == "hd3" and blocks > len(arrays):  # Tracing that many would take minutes.
            raise InputError(f"{path} has a damaged header: it claims {blocks} blocks, but holds {len(arrays)} arrays.")
        check_shapes(path, flat(factory.shapes(config)), arrays)
        check_values(path, arrays, finite=False)
    return Weights(config, nested({name: array.astype(np.float32) for name, array in arrays.items()}), loss)
