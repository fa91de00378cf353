"""Synthetic scenes as a dataset."""

import zlib
from dataclasses import KW_ONLY, dataclass

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from iofpl_jax.data.sample import Sample, Task
from iofpl_jax.data.synthetic import camera, fluids
from iofpl_jax.data.synthetic.action import ActionComposer
from iofpl_jax.data.synthetic.clutter import ClutterComposer
from iofpl_jax.data.synthetic.composition import Composer
from iofpl_jax.data.synthetic.disguises import (
    CartoonComposer,
    GrainComposer,
    LightComposer,
    OverlayComposer,
    SensorComposer,
)
from iofpl_jax.data.synthetic.patterns import PatternComposer
from iofpl_jax.data.synthetic.rendering import Shot, shifted, shoot
from iofpl_jax.data.synthetic.speeds import CreepComposer, DartComposer, LeapComposer, OccluderComposer
from iofpl_jax.data.synthetic.sprites import SpriteComposer
from iofpl_jax.data.synthetic.streets import StreetComposer
from iofpl_jax.data.synthetic.thickets import ThicketComposer
from iofpl_jax.errors import InputError, unknown
from iofpl_jax.io.images import Frame
from iofpl_jax.settings import bounded

_COMPOSERS = {
    "action": ActionComposer,
    "streets": StreetComposer,
    "patterns": PatternComposer,
    "clutter": ClutterComposer,
    "sprites": SpriteComposer,
    "lights": LightComposer,
    "sensors": SensorComposer,
    "overlays": OverlayComposer,
    "cartoons": CartoonComposer,
    "occluders": OccluderComposer,
    "darts": DartComposer,
    "leaps": LeapComposer,
    "thickets": ThicketComposer,
    "grains": GrainComposer,
    "creeps": CreepComposer,
}
# A new kind goes last: the order decides which scene is of which kind.
_EVERYDAY_KINDS = ("action", "streets", "patterns", "fluids", "clutter", "sprites")
HARD_KINDS = (
    *("lights", "sensors", "overlays", "cartoons"),
    *("occluders", "darts", "leaps", "thickets", "grains", "creeps"),
)
WITHOUT_STEREO = ("fluids", "overlays", "occluders", "darts", "leaps", "creeps")
_RIG_ERROR = 3.0  # A deviation, in pixels.


@dataclass(frozen=True)
class SceneConfig:
    """The `data.synthetic` section of a config: see docs/configuration.md.

    >>> iofpl_jax.data.open_dataset("synthetic", scenes=SceneConfig((32, 48), sprites=1.0))[0].flow.shape
    (32, 48, 2)
    """

    size: tuple[int, int] = bounded((384, 512), 16, 4096)
    max_motion: float = bounded(0.2, 0, 0.5)  # The usual top speed, as a share of the longer side.
    _: KW_ONLY
    train_pairs: int = bounded(1_000_000, 1)
    validation_pairs: int = bounded(64, 1)
    traffic: float = bounded(0.0, 0, 1)  # The share of flow scenes with harsh light and glossy vehicles.

    # The shares of the special kinds of scene. The rest are general.
    action: float = bounded(0.0, 0, 1)
    streets: float = bounded(0.0, 0, 1)
    patterns: float = bounded(0.0, 0, 1)
    fluids: float = bounded(0.0, 0, 1)
    clutter: float = bounded(0.0, 0, 1)
    sprites: float = bounded(0.0, 0, 1)
    lights: float = bounded(0.0, 0, 1)
    sensors: float = bounded(0.0, 0, 1)
    overlays: float = bounded(0.0, 0, 1)
    cartoons: float = bounded(0.0, 0, 1)
    occluders: float = bounded(0.0, 0, 1)
    darts: float = bounded(0.0, 0, 1)
    leaps: float = bounded(0.0, 0, 1)
    thickets: float = bounded(0.0, 0, 1)
    grains: float = bounded(0.0, 0, 1)
    creeps: float = bounded(0.0, 0, 1)

    three_frames: bool = False  # Each sample of flow also has the frame before.
    loose_rigs: float = bounded(0.0, 0, 1)  # The share of stereo scenes whose cameras converge, or are not level.

    def __post_init__(self) -> None:
        if sum(_shares(self).values()) > 1 + 1e-9:
            given = {kind: share for kind, share in _shares(self).items() if share}
            raise InputError(f"The shares of data.synthetic add up to more than one: {given}.")


def _shares(config: SceneConfig) -> dict[str, float]:
    return {kind: getattr(config, kind) for kind in _EVERYDAY_KINDS + HARD_KINDS}


@dataclass(frozen=True)
class SyntheticScenes:
    """Sample `index` depends on the split and the settings alone. The splits share no scene and no texture."""

    config: SceneConfig
    split: str = "train"
    task: Task = "flow"

    def __post_init__(self) -> None:
        if self.split not in ("train", "val", "all"):
            raise unknown("split of synthetic", self.split, ("train", "val", "all"))
        for key in WITHOUT_STEREO:
            if self.task == "stereo" and getattr(self.config, key):
                raise InputError(f"Such scenes have no disparity: for stereo, set data.synthetic.{key}=0.")

    def __len__(self) -> int:
        return self.config.train_pairs if self.split == "train" else self.config.validation_pairs

    def __getitem__(self, index: int) -> Sample:
        index = range(len(self))[index]
        bank = zlib.crc32(b"train" if self.split == "train" else b"val")
        kind = self._kind(np.random.default_rng([bank, index, 1]))
        past = np.random.default_rng([bank, index, 2]) if self.config.three_frames and self.task == "flow" else None
        shot, frames = self._shot(kind, np.random.default_rng([bank, index]), bank, past)
        (first, second, _), (frame1, frame2, *previous) = shot, frames
        return Sample(
            f"{index:07d}",
            frame1,
            frame2,
            flow=first.flow,
            backward=second.flow if self.task == "flow" else None,
            occluded=first.occluded_in(second),
            backward_occluded=second.occluded_in(first) if self.task == "flow" else None,
            previous=next(iter(previous), None),
        )

    def _kind(self, rng: Generator) -> str:
        shares = _shares(self.config)
        return [*shares, "general"][np.searchsorted(np.cumsum([*shares.values()]), rng.random(), side="right")]

    def _shot(self, kind: str, rng: Generator, bank: int, past: Generator | None) -> tuple[Shot, list[Frame]]:
        config, stereo = self.config, self.task == "stereo"
        if kind == "fluids":
            shot = fluids.shoot(rng, config.size, bank, past)
            return shot, camera.photograph(rng, shot.images, flawless=rng.random() < 0.5)
        traffic = not stereo and config.traffic > 0 and rng.random() < config.traffic
        max_motion = config.max_motion * max(config.size)
        composer = _COMPOSERS.get(kind, Composer)(rng, config.size, max_motion, bank, stereo, traffic)
        layers = composer.layers()
        if stereo and config.loose_rigs and kind != "patterns":  # A shift would change a pattern's shortest motion.
            offset = _rig_offset(rng.spawn(1)[0], config.loose_rigs, composer.speed)
            layers = [shifted(layer, offset) for layer in layers]
        shot = shoot(layers, config.size, past)
        return shot, composer.frames(shot.images)


def _rig_offset(rng: Generator, share: float, disparity: float) -> Float[np.ndarray, "2"]:
    """Converged cameras move the right view by up to the scene's `disparity`, and tilted ones move it up or down."""
    offset = np.array([disparity * rng.random(), rng.normal(0, _RIG_ERROR)]) * (rng.random(2) < 0.7)
    return offset * (rng.random() < share)
