"""A frozen teacher's pseudo labels (section 3.4): for each training batch, or once for a whole dataset."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from iofpl_jax import io, viz
from iofpl_jax.data import Dataset
from iofpl_jax.data.pipeline import Batch
from iofpl_jax.data.pseudo_labels import PseudoLabels
from iofpl_jax.errors import InputError
from iofpl_jax.evaluation.scoring import read_ahead
from iofpl_jax.inference import Estimator, fitting
from iofpl_jax.inference.memory import fetched
from iofpl_jax.inference.prediction import compare
from iofpl_jax.io.exposure import well_exposed
from iofpl_jax.io.flow import split_known
from iofpl_jax.io.images import as_frame
from iofpl_jax.losses import FilterConfig, filter_pseudo_labels
from iofpl_jax.models import ModelConfig, Variables
from iofpl_jax.training.objective import Metrics
from iofpl_jax.viz.colours import colour_scale

_PICTURED_PAIRS = 4
_LEAST_KEPT = 0.005


class NothingKeptError(InputError):
    """The filters leave too few pseudo labels to learn from."""


def check_teacher(config: ModelConfig, filters: FilterConfig) -> None:
    if config.task != "flow":
        raise InputError("The teacher is a stereo model, but distillation needs a flow checkpoint.")
    if config.family == "pwc" and filters.confidence:
        raise InputError("A PWC-Net teacher has no confidence: turn the confidence filter off.")


def label_batch(
    config: ModelConfig, variables: Variables, batch: Batch, filters: FilterConfig
) -> tuple[Batch, Metrics]:
    """The batch with pseudo labels from the frames without colour augmentation, and what each filter kept."""
    first, second = jnp.asarray(batch.plain1) / 255, jnp.asarray(batch.plain2) / 255
    comparison = compare(config, variables, first, second)
    (forward, confidence), (backward, _) = (
        fitting.crop(each, comparison.size) for each in (comparison.forward(), comparison.backward())
    )
    confidence = jnp.ones(forward.shape[:3]) if confidence is None else confidence
    truth, valid = jnp.asarray(batch.flow), jnp.asarray(batch.valid)
    keep, shares = filter_pseudo_labels(first, second, forward, backward, confidence, truth, valid, filters)
    labelled = batch._replace(pseudo_flow=forward, pseudo_valid=keep, plain1=None, plain2=None)  # type: ignore[arg-type]
    return labelled, {f"kept/{name}": share for name, share in shares.items()}


def label_dataset(teacher: Estimator, dataset: Dataset, folder: Path, filters: FilterConfig) -> dict[str, float]:
    """Write pseudo labels and `preview.png`. Returns the mean share of pixels that each filter kept."""
    check_teacher(teacher.config, filters)
    labels, apply_filters = PseudoLabels(folder), jax.jit(filter_pseudo_labels, static_argnames="config")
    labels.begin(dataset)
    all_shares, rows = [], []
    samples = tqdm(read_ahead(dataset, range(len(dataset))), total=len(dataset), unit="pair", disable=None)
    for index, sample in enumerate(samples):
        result = teacher(sample.frame1, sample.frame2)
        truth = np.full_like(result.flow, np.nan) if sample.flow is None else sample.flow
        confidence = np.ones(truth.shape[:2], np.float32) if result.confidence is None else result.confidence
        frames = well_exposed(as_frame(sample.frame1), as_frame(sample.frame2))
        arrays = (*frames, result.flow, result.backward, confidence)
        filtered = apply_filters(*(array[None] for array in (*arrays, *split_known(truth))), config=filters)
        (keep,), shares = fetched(filtered)
        labels.write(dataset.name, sample, result.flow, keep)
        all_shares.append(shares)

        if index % -(-len(dataset) // _PICTURED_PAIRS) == 0:
            scale = colour_scale(result.flow)
            kept = np.where(keep[..., None], result.flow, np.nan)
            flows = {"ground truth": truth, "teacher": result.flow, f"kept: {keep.mean():.0%}": kept}
            tiles = [
                (sample.name, frames[0]),
                *((key, viz.flow_to_rgb(flow, scale)) for key, flow in flows.items()),
            ]
            rows += [dict(tiles[:2]), dict(tiles[2:])]

    means = {name: float(np.mean([shares[name] for shares in all_shares])) for name in all_shares[0]}
    io.write_image(folder / dataset.name / "preview.png", viz.panel(rows))
    if means["all"] < _LEAST_KEPT:
        strictest = min(means.keys() - {"all", "erosion"} or means.keys(), key=means.__getitem__)
        raise NothingKeptError(
            f"The filters keep {means['all']:.1%} of the pixels, too few to learn from; {strictest} alone keeps "
            f"{means[strictest]:.1%}. Use a better teacher, or loosen --config.distill.filters."
        )
    description = {"split": dataset.split, "pairs": len(dataset), "filters": dataclasses.asdict(filters), "kept": means}
    labels.finish(dataset.name, description)
    return means
