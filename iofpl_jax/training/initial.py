"""The weights that a new run starts from."""

import logging
from typing import Any

import jax
import numpy as np

from iofpl_jax import models, settings
from iofpl_jax.errors import InputError
from iofpl_jax.models import ModelConfig, factory
from iofpl_jax.training.config import Config
from iofpl_jax.training.teacher import check_teacher
from iofpl_jax.weights.exported import Weights, flat, nested
from iofpl_jax.weights.hd3_import import imagenet_source, import_imagenet_encoder
from iofpl_jax.weights.stored import check_finished, read_settings, read_weights

_log = logging.getLogger(__name__)


def check_sources(config: Config) -> None:
    """Whether the weights that `config` names exist."""
    for source in {config.init_from, _teacher_source(config)} - {""}:
        read_settings(source)


def _teacher_source(config: Config) -> str:
    """Empty if the run has no teacher."""
    teacher = config.distill.teacher if config.distill.has_teacher else ""
    if teacher == "init_from" and not config.init_from:
        raise InputError("distill.teacher is the model that the run starts from, so set --config.init_from.")
    return config.init_from if teacher == "init_from" else teacher


def initial_weights(config: Config) -> tuple[Weights, Weights | None]:
    """The student and, if there is one, the teacher."""
    for start_or_teacher in {config.init_from, _teacher_source(config)} - {""}:
        check_finished(start_or_teacher)
    teacher = None
    if teacher_source := _teacher_source(config):
        teacher = read_weights(teacher_source)
        check_teacher(teacher.config, config.distill.filters)

    if config.init_from:
        # The run then counts as diverged, so that one bad seed of an earlier stage does not end an ablation.
        start = read_weights(config.init_from, finite=False)
        if not all(np.isfinite(array).all() for array in flat(start.variables).values()):
            _log.warning("%s holds NaN or infinity, so this run will diverge.", config.init_from)
        return carry_over(start, config.model, config.seed), teacher
    return Weights(config.model, nested(_fresh(config.model, config.seed) | pretrained_encoder(config))), teacher


def pretrained_encoder(config: Config) -> dict[str, Any]:
    source = imagenet_source(config.model) if config.init_encoder_from == "imagenet" else config.init_encoder_from
    encoder = import_imagenet_encoder(source, config.model) if source else {}
    _log.info("The encoder starts from %s.", source or "random weights")
    return encoder


def _fresh(config: ModelConfig, seed: int) -> dict[str, jax.Array]:
    # This generator compiles several times faster than the default, and a model has hundreds of draws.
    return flat(jax.jit(models.initialize, static_argnums=0)(config, jax.random.key(seed, impl="rbg")))


def _kind(config: ModelConfig) -> str:
    return f"a {config.family} {config.task} model" + " that searches along the rows alone" * (config.components == 1)


def carry_over(source: Weights, config: ModelConfig, seed: int = 0) -> Weights:
    """Weights for `config` that keep all of `source` that fits. The inputs of new cues start at zero."""
    if (source.config.family, source.config.components) != (config.family, config.components):
        raise InputError(
            f"init_from is {_kind(source.config)}, but the run's is {_kind(config)}. Give one of the same kind."
        )
    old, wanted = flat(source.variables), flat(factory.shapes(config))
    harmless = ["dtype", "remat", "plain_cost_volume", "task", "signed_disparity"]  # The network stays the same.
    harmless += ["levels"] * ("level" in source.variables["params"])  # One level serves any number of scales.
    changes = settings.differences(source.config, config, "model.")
    changes = [change for change in changes if change.key.removeprefix("model.") not in harmless]
    carried, rewired = {}, []
    for name in wanted.keys() & old.keys():
        array = _with_cue_inputs(name, np.asarray(old[name]), source.config, config)
        if array.shape == wanted[name].shape:
            carried[name] = array
            rewired += [name] if array.shape != old[name].shape else []

    new, unused = wanted.keys() - carried.keys(), old.keys() - carried.keys()
    if len(carried) < len(wanted) / 2:
        raise InputError(
            f"Only {len(carried)} of {len(wanted)} arrays of init_from fit this model ({settings.describe(changes)}). "
            "To keep its architecture, use --config finetune."
        )
    _log.info("Carried over %d of %d arrays from init_from.", len(carried), len(wanted))
    for names, what in (
        (rewired, "Given zero weights for new cues"),
        (new, "Initialised afresh"),
        (unused, "Not used"),
    ):
        if names:
            _log.info("%s: %s", what, ", ".join(sorted({"/".join(name.split("/")[1:-1][:3]) for name in names})))
    if changes:
        _log.warning(
            "The weights were trained with other settings, and must adapt (%s). To keep theirs, add: %s",
            settings.describe(changes),
            settings.undoing(changes),
        )
    return Weights(config, nested((_fresh(config, seed) if new else {}) | carried))


def _with_cue_inputs(name: str, kernel: np.ndarray, old: ModelConfig, new: ModelConfig) -> np.ndarray:
    """The cues are the last input channels of a decoder's first convolutions."""
    reads_cues = name.endswith(
        ("decoder/block1/conv1/kernel", "decoder/block1/shortcut/kernel", "decoder/conv0/kernel")
    )
    if not reads_cues or "/level0/" in name or "/refiner/" in name or old.cues == new.cues:
        return kernel
    old_channels, common = old.cues.channels, kernel.shape[2] - len(old.cues.channels)
    columns = [
        kernel[:, :, common + old_channels.index(channel)]
        if channel in old_channels
        else np.zeros_like(kernel[:, :, 0])
        for channel in new.cues.channels
    ]
    return np.concatenate([kernel[:, :, :common], *(column[:, :, None] for column in columns)], axis=2)
