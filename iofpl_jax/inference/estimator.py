"""Flow for frames of any size."""

import os
import warnings
from collections.abc import Generator, Iterator, Mapping
from pathlib import Path
from typing import Any

import flax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from iofpl_jax.errors import InputError
from iofpl_jax.footage.pairing import Pairing
from iofpl_jax.forks import refuse_after_fork
from iofpl_jax.inference import prediction, sharding, streams
from iofpl_jax.inference.masks import read_mask
from iofpl_jax.inference.result import Result
from iofpl_jax.inference.scaling import Sources, read_pairs
from iofpl_jax.inference.views import warn_if_swapped
from iofpl_jax.io.files import PathLike
from iofpl_jax.io.pixels import Frames
from iofpl_jax.io.scripts import run_script
from iofpl_jax.io.threads import closed_at_exit
from iofpl_jax.models import ModelConfig, Variables, factory
from iofpl_jax.weights.exported import Weights, check_shapes, check_values, flat, nested, write_exported
from iofpl_jax.weights.stored import read_weights


def load(path: PathLike | None = None, *, parts: PathLike | None = None) -> "Estimator":
    """A trained model, ready to predict.

    Args:
        path: a work directory (its latest weights), a checkpoint, an exported file, or a shipped model: `iofpl`,
            `default`, `fast` or `stereo`. Weights at a path of that name win.
        parts: for a model with parts of someone's `own`, the Python file that registers them. It is run.

    >>> load("stereo").config.task
    'stereo'
    """
    if parts is not None:
        run_script(parts)
    refuse_after_fork()
    weights = read_weights(path)
    return Estimator(weights.config, weights.variables)


def save(path: PathLike, config: ModelConfig, variables: Variables) -> None:
    """Write a model as one `.npz` file, which `load` and `--checkpoint` read.

    Args:
        path: the file. An earlier one is replaced only once the new one is whole.
        config: the model's settings.
        variables: as `models.build(config).apply` takes them. They must fit the config, and be finite.

    >>> estimator = load("fast")
    >>> save("mine.npz", estimator.config, estimator.variables)
    """
    expected = flat(factory.shapes(config))
    if not isinstance(variables, Mapping) or "params" not in variables:
        raise InputError('save needs all the variables, as in {"params": params, "batch_stats": batch_stats}.')
    arrays = {name: np.asarray(array) for name, array in flat(flax.core.unfreeze(dict(variables))).items()}
    arrays = {
        name: array.astype(np.float32) if array.dtype == jnp.bfloat16 else array for name, array in arrays.items()
    }
    check_shapes("What was given to save", expected, arrays)
    check_values("What was given to save", arrays)
    write_exported(path, Weights(config, nested(arrays)))


class Estimator:
    """A trained model.

    Args:
        config: its settings.
        variables: what `models.build(config).apply` takes. Both are kept as attributes.

    >>> shipped = load()
    >>> Estimator(shipped.config, shipped.variables)("a.png", "b.png").flow.shape
    (32, 48, 2)
    """

    def __init__(self, config: ModelConfig, variables: Variables) -> None:
        refuse_after_fork()
        self.config = config
        self._latest: list[prediction.Comparison] = []
        # Not committed to any device, so that they follow the frames.
        self.variables = jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else jax.device_put(np.asarray(leaf)), variables
        )

    def flow(
        self, frames1: Frames, frames2: Frames, previous: Frames | None = None
    ) -> Float[Array, "*batch height width 2"]:
        """The flow from `frames1` to `frames2` as a pure function, for `jit`, `vmap` and `grad`.

        The frames are uint8, uint16 or floats in [0, 1], of any size. The gradient is the true one: it passes between
        the levels, where training stops it. For a stereo model the flow is (−disparity, 0). `previous` are the
        frames before `frames1`.

        >>> frames = np.zeros((2, 32, 48, 3), np.uint8)
        >>> load().flow(frames[0], frames[1]).shape
        (32, 48, 2)
        """
        refuse_after_fork()
        given = {"frames1": frames1, "frames2": frames2}
        if previous is not None:
            self._refuse_stereo()
            given["previous"] = previous
        given = {name: x if isinstance(x, np.ndarray) else _as_array(x) for name, x in given.items()}
        shape = given["frames1"].shape
        for name, frames in given.items():
            prediction.check_frames(frames, name)
            if frames.shape != shape:
                raise InputError(f"frames1 has shape {shape}, but {name} has {frames.shape}. They must be equal.")

        if spread := sharding.explicit_sharding([*given.values()]):
            return sharding.by_shard(self.config, spread, self.variables, [*given.values()])
        return prediction.flow_of(self.config, self.variables, [*given.values()])

    def __call__(
        self, frame1: Any, frame2: Any, *, max_side: int | None = None, mask: Any = None, previous: Any = None
    ) -> Result:
        """The flow from `frame1` to `frame2`; for a stereo model, they are the left and right views.

        Args:
            frame1, frame2: paths, Pillow images, or grey, RGB or RGBA arrays of uint8, uint16 or floats in [0, 1].
            max_side: work on frames scaled down to this longer side. The result keeps their full size.
            mask: a path or an (H, W) array, white or true for the pixels to ignore in both frames. Their flow is NaN.
            previous: the frame before `frame1`, which shows much of what `frame2` hides. Across a cut it is not used,
                nor by a model without a `fusion_width`.
        """
        streams.refuse_tracing(frame1, frame2, previous)
        self._latest.clear()  # Its memory makes room.
        ignored = read_mask(mask)
        sources = [Sources(frame1, frame2)]
        if previous is not None:
            self._refuse_stereo()
            sources = [Sources(previous, frame1, names=("previous", "frame1")), Sources(frame1, frame2, follows=True)]
        pairs = [*read_pairs(sources, max_side, ignored)][0 if self.config.takes_previous else -1 :]
        pairs[:-1] = [pair._replace(is_context=True) for pair in pairs[:-1]]
        *_, result = streams.masked_results(self.config, self.variables, pairs, self._latest)
        warn_if_swapped(self.config, result.flow)
        return result

    def stream(
        self,
        source: Any,
        pairing: str | None = None,
        step: int = 1,
        *,
        max_side: int | None = None,
        mask: Any = None,
        remove_background: bool = False,
    ) -> Iterator[Result]:
        """A result for each pair of a clip, as it is asked for. Memory does not grow with the clip's length.

        Args:
            source: the path of a video, folder, stack or list file, or any iterable of frames.
            pairing: `consecutive` pairs the frames (0, 1), (1, 2), …; `double` pairs (0, 1), (2, 3), …
                The first is the default, except for files that are named like double frames, where you must choose.
            step: take only every so many frames, or double frames.
            max_side, mask: as for one pair.
            remove_background: subtract the median frame first. The source must not be an iterator.

        >>> [result.position for result in load().stream(["a.png", "b.png", "a.png"])]
        [0, 1]
        """
        from iofpl_jax.footage.iterables import clip_of
        from iofpl_jax.footage.opening import open_clip  # The video decoder is slow to import.
        from iofpl_jax.inference import clips

        is_path, pairs, ignored = isinstance(source, str | os.PathLike), Pairing(pairing, step), read_mask(mask)
        mask_file = Path(mask) if isinstance(mask, str | os.PathLike) else None
        clip = open_clip([Path(source)], pairs, mask_file) if is_path else clip_of(source, pairs)
        clip = clips.prepared(clip, self.config, remove_background, ignored)

        def results() -> Generator[Result, None, None]:
            # Someone's own iterator may not be safe in another thread.
            options = {"consecutive": not clip.pairing.is_double, "read_ahead": is_path}
            found = clips.predicted(self.config, self.variables, clip.pairs(), max_side, ignored, **options)
            yield from (result for _, result in found)
            for loss in clip.losses():
                warnings.warn(loss, stacklevel=2)

        return closed_at_exit(results())

    def _refuse_stereo(self) -> None:
        if self.config.task == "stereo":
            raise InputError("This is a stereo model, which has no use for a frame before. Leave out `previous`.")


def _as_array(frames: Any) -> Array:
    try:
        return jnp.asarray(frames)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"estimator.flow takes arrays of shape (..., height, width, 3), but got {type(frames).__name__}. "
            "For paths and Pillow images, call the estimator itself."
        ) from error
