"""An adaptation from end to end: choose pairs, label them, run the ordinary trainer, and judge the result."""

import dataclasses
import hashlib
import json
import logging
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from iofpl_jax import settings
from iofpl_jax.adaptation.labels import write_labels
from iofpl_jax.adaptation.selection import TrainingPair, select
from iofpl_jax.adaptation.verdict import Verdict, judge
from iofpl_jax.errors import InputError
from iofpl_jax.footage.opening import open_clip
from iofpl_jax.inference import Estimator, load
from iofpl_jax.io.files import PathLike, check_version, check_writable, local_path, visible_entries, write_json
from iofpl_jax.io.paths import may_replace, refuse_to_overwrite
from iofpl_jax.small.config import model_keys
from iofpl_jax.training import devices, guards, load_config, loop
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.teacher import check_teacher
from iofpl_jax.weights.exported import Weights, flat, nested, write_exported
from iofpl_jax.weights.shipped import locate, shipped_name
from iofpl_jax.weights.stored import check_finished, read_weights

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MANIFEST = "adaptation.json"


def adapt(
    footage: PathLike,
    output: PathLike,
    checkpoint: PathLike | None = None,
    *,
    config: PathLike = "adapt",
    overrides: Mapping[str, Any] | None = None,
    workdir: PathLike | None = None,
    pairs: int | None = None,
    max_side: int | None = None,
) -> Verdict:
    """Write weights that are adapted to `footage`, or if those are worse, the start's. The same call resumes.

    Args:
        footage: a video, a folder of frames, a stack, or a list file of pairs.
        output: the .npz file to write.
        checkpoint: the model to start from, as for `load`.
        config, overrides: as for `training.load_config`. The first of its datasets becomes the footage.
        workdir: keeps the labels, the run and the picture. By default it lies beside `output`.
        pairs: how many to use. By default about seven megapixels of them.
        max_side: scale larger frames down first. Predict with the same value.

    >>> _ = Path("pairs.txt").write_text("a.png b.png\\nb.png a.png")
    >>> adapt("pairs.txt", "model.npz", "fast", overrides={"train.steps": 2}).pairs
    1
    """
    output = local_path(output)
    workdir = local_path(workdir) if workdir else output.with_name(f"{output.stem}_adaptation")
    _check_arguments(output, [locate(checkpoint), footage], pairs)
    # A shipped model's name may come to stand for other weights, so a run keeps those that it began with.
    has_begun = shipped_name(checkpoint) and (workdir / "training").exists()
    kept = workdir / f"start_{shipped_name(checkpoint)}.npz"
    check_finished(checkpoint)
    start = load(kept if has_begun and kept.is_file() else checkpoint)
    if start.config.task != "flow":
        raise InputError("Only flow models can be adapted, but this is a stereo model.")
    learned, held_back = select(open_clip([local_path(footage)]), pairs, max_side)
    keys = {"init_from": str(checkpoint or "default"), **(overrides or {})}
    training = _fitted(config, keys, start, learned, workdir / "pairs.txt")
    check_teacher(start.config, training.distill.filters)
    devices.check_batch_size(training.train)

    with guards.locked(workdir):
        _claim(workdir, _fingerprint(start, learned, training))
        if shipped_name(checkpoint) and not (has_begun and kept.is_file()):
            write_exported(kept, Weights(start.config, start.variables))
        share = write_labels(start, learned, training.distill.filters, workdir / "pairs.txt")
        _log.info("Labelled %.0f%% of %d pairs' pixels, and held %d back.", 100 * share, len(learned), len(held_back))
        loop.train(training, workdir / "training", check_truth=False)  # The labels are the model's own.
        adapted = _halfway_back(read_weights(workdir / "training"), start)
        verdict = judge(start, Estimator(adapted.config, adapted.variables), held_back, workdir / "before_after.png")
        write_exported(output, Weights(start.config, start.variables, adapted.loss) if verdict.worse else adapted)
        return verdict


def _check_arguments(output: Path, inputs: list[PathLike], pairs: int | None) -> None:
    if output.suffix != ".npz" or output.is_dir():
        raise InputError(f"The output is a weights file, so it must end in .npz, but is {output}.")
    refuse_to_overwrite([output], inputs)
    check_writable(output)
    if pairs is not None and pairs < 1:
        raise InputError(f"pairs must be at least 1, but is {pairs}.")


def _fitted(
    source: PathLike, overrides: dict[str, Any], start: Estimator, pairs: list[TrainingPair], listing: Path
) -> Config:
    """The config with the start's model, the footage as its first dataset, and a crop that suits both."""
    if "," in str(listing):
        raise InputError(f"A comma separates datasets, so the work directory cannot have one: {listing.parent}.")
    wanted = load_config(source, overrides)
    smallest = np.min([pair.first.shape[:2] for pair in pairs], axis=0)
    height, width = np.minimum(wanted.data.augment.crop, smallest).tolist()
    model = start.config.for_size((height, width))
    crop = tuple(max(side // model.coarsest_stride, 1) * model.coarsest_stride for side in (height, width))
    keys = dict(settings.flatten(model_keys(model), "model."))
    keys["data.root"] = ",".join([str(listing), *wanted.data.root.split(",")[1:]])
    keys["distill.filters.confidence"] = wanted.distill.filters.confidence and model.family != "pwc"
    return typed(load_config(source, keys | overrides | {"data.augment.crop": crop, "data.synthetic.size": crop}))


def _halfway_back(trained: Weights, start: Estimator) -> Weights:
    """A short run unsettles the levels' guesses where there are no labels. The refiner's small steps do no harm."""
    arrays = flat(trained.variables)
    for name, old in flat(start.variables).items():
        if "/refiner/" not in name and name in arrays and arrays[name].shape == old.shape:
            arrays[name] = (arrays[name] + old) / 2
    return trained.replace(variables=nested(arrays))


def _fingerprint(start: Estimator, pairs: list[TrainingPair], config: Config) -> str:
    """Of all that the labels depend on."""
    digest = hashlib.sha256(json.dumps(dataclasses.asdict(config.distill.filters), sort_keys=True).encode())
    weights = [array for _, array in sorted(flat(start.variables).items())]
    for array in [*weights, *(frame for pair in pairs for frame in (pair.first, pair.second))]:
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def _stored_fingerprint(workdir: Path) -> str:
    try:
        stored = json.loads((workdir / _MANIFEST).read_bytes())
        version, fingerprint = int(stored["format_version"]), stored["fingerprint"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{workdir} holds something other than an adaptation. Choose another --workdir.") from error
    check_version(workdir / _MANIFEST, version, FORMAT_VERSION)
    return fingerprint


def _claim(workdir: Path, fingerprint: str) -> None:
    """Makes sure that whatever `workdir` holds belongs to this adaptation."""
    may_replace(workdir)
    if visible_entries(workdir):
        if _stored_fingerprint(workdir) == fingerprint:
            return
        if (workdir / "training").exists():
            raise InputError(
                f"{workdir} was begun with other footage, filters or weights. Delete it, or choose another --workdir."
            )
        shutil.rmtree(workdir / "pairs", ignore_errors=True)  # Nothing has learned from these labels.
    write_json(workdir / _MANIFEST, {"format_version": FORMAT_VERSION, "fingerprint": fingerprint})
