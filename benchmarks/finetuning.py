"""Fine-tunes a model on twenty pairs of a kind that it gets wrong, and scores what it gains and what it forgets.

python -m benchmarks.finetuning WORKDIR SAMPLES KIND START [--config.KEY=VALUE ...]
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from jaxtyping import Float32
from numpy.random import Generator

import iofpl_jax
from benchmarks.real_pairs import errors, mean_errors, real_sets
from benchmarks.timing import print_header, print_row
from iofpl_jax import io
from iofpl_jax.data import Sample, SceneConfig, open_dataset
from iofpl_jax.data.synthetic.randomness import smooth_noise
from iofpl_jax.io.pixels import to_uint8

Frames = Float32[np.ndarray, "2 height width 3"]

_PAIRS = 20
_SCENES = SceneConfig((256, 384), max_motion=0.06, validation_pairs=1000)
_LEAST_MOTION = 2.0  # Pixels, on average. On stiller scenes, a model could gain by seeing no motion at all.


def stage_light(frames: Frames, rng: Generator) -> Frames:
    """Coloured lights, which lie elsewhere in the second frame."""
    lights = [np.dstack([smooth_noise(rng, *_SCENES.size, 80) for _ in range(3)]) for _ in frames]
    return 0.8 * frames * np.exp(0.7 * np.stack(lights))


def sensor_pattern(frames: Frames, rng: Generator) -> Frames:
    """A faint scene behind noise that stands still."""
    return 0.3 + 0.4 * frames + rng.normal(0, 0.03, (*_SCENES.size, 1)).astype(np.float32)


KINDS = {"stage_light": stage_light, "sensor_pattern": sensor_pattern}


def pairs_of(kind: str) -> list[Sample]:
    scenes, pairs = open_dataset("synthetic", split="val", scenes=_SCENES), []
    moving = (scene for scene in map(scenes.__getitem__, range(len(scenes))) if _motion(scene) > _LEAST_MOTION)
    for seed, scene in zip(range(2 * _PAIRS), moving, strict=False):
        frames = KINDS[kind](np.stack([scene.frame1, scene.frame2]) / np.float32(255), np.random.default_rng(seed))
        pairs.append(Sample(scene.name, to_uint8(frames[0]), to_uint8(frames[1]), flow=scene.flow))
    return pairs


def _motion(pair: Sample) -> float:
    return float(errors(np.zeros((*pair.frame1.shape[:2], 2)), pair, stereo=False).mean())


def write_list(pairs: list[Sample], path: Path) -> None:
    for pair in pairs:
        assert pair.flow is not None
        io.write_image(path.with_name(f"{pair.name}_1.png"), pair.frame1)
        io.write_image(path.with_name(f"{pair.name}_2.png"), pair.frame2)
        io.write_flow(path.with_name(f"{pair.name}.flo"), pair.flow)
    path.write_text("".join(f"{pair.name}_1.png {pair.name}_2.png {pair.name}.flo\n" for pair in pairs))


def main(workdir: str, samples: str, kind: str, start: str, *flags: str) -> None:
    listing, run, pairs = Path(workdir, kind, "pairs.txt"), Path(workdir, kind, "run"), pairs_of(kind)
    listing.parent.mkdir(parents=True, exist_ok=True)
    write_list(pairs[:_PAIRS], listing)

    began = time.monotonic()
    command = ["iofpl_jax", "train", "--config", "finetune", "--workdir", str(run), f"--config.data.root={listing}"]
    subprocess.run([sys.executable, "-m", *command, f"--config.init_from={start}", *flags], check=True)
    minutes = (time.monotonic() - began) / 60

    sets = {f"{_PAIRS} other pairs of {kind}": pairs[_PAIRS:]} | real_sets(samples)
    before, after = (mean_errors(iofpl_jax.load(weights), sets) for weights in (start, run))
    print_header(f"EPE (px), after {minutes:.1f} minutes", "zero flow", "before", "after", "ratio")
    for name in before:
        figures = np.mean([*map(_motion, sets[name])]), before[name], after[name]
        print_row(name, *(f"{figure:.3f}" for figure in figures), f"{after[name] / before[name]:.2f}×")


if __name__ == "__main__":
    main(*sys.argv[1:])
