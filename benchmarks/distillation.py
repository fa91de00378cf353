"""Does distillation protect what fine-tuning has no labels for? One seed, with and without. Resumable.

    python -m benchmarks.distillation SEED WORKDIR

The second stage of `default`'s recipe has never seen a street. It is fine-tuned on a few street scenes with
KITTI's kind of ground truth:
a fifth of the pixels, never in the top third of the frame, and never on the things that stand on the road.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

import iofpl_jax
from iofpl_jax import io
from iofpl_jax.data import Sample, open_dataset
from iofpl_jax.data.synthetic.camera import photograph
from iofpl_jax.data.synthetic.rendering import Layer, shoot
from iofpl_jax.data.synthetic.streets import StreetComposer
from iofpl_jax.inference import Estimator
from iofpl_jax.losses import FilterConfig
from iofpl_jax.studies.ablation import write_rows
from iofpl_jax.training import load_config, train_and_evaluate
from iofpl_jax.training.teacher import label_dataset

TEACHER = "runs/claims/teacher.npz"  # The Makefile has a rule for it.
SIZE, MAX_MOTION, DENSITY = (96, 192), 40.0, 0.2
TRAINING_PAIRS, TEST_PAIRS = 100, 200


class Street(NamedTuple):
    sample: Sample
    regions: dict[str, Bool[np.ndarray, "height width"]]


class _CountingComposer(StreetComposer):
    things = 0

    def _standing(self, nearness: float) -> Layer:
        self.things += 1
        return super()._standing(nearness)


def street(bank: int, index: int) -> Street:
    """Banks share no scene and no texture."""
    rng = np.random.default_rng([bank, index])
    composer = _CountingComposer(rng, SIZE, MAX_MOTION, bank, stereo=False, traffic=False)
    layers = composer.layers()
    first, second, _ = shoot(layers, SIZE, past=None)
    opaque = [number for number, layer in enumerate(layers) if layer.opacity == 1]
    things = np.isin(first.owner, opaque[-composer.things :])  # They are drawn last.
    top = np.indices(SIZE)[0] < SIZE[0] // 3
    frame1, frame2 = photograph(rng, [first.image, second.image])
    regions = {"labelled": ~top & ~things, "unlabelled": top | things, "top": top, "things": things & ~top}
    return Street(Sample(f"{index:03d}", frame1, frame2, first.flow), regions)


def write_sparse(streets: list[Street], folder: Path) -> Path:
    rng, lines = np.random.default_rng(0), []
    for sample, regions in streets:
        assert sample.flow is not None
        names = [f"{sample.name}_{part}.png" for part in ("first", "second", "flow")]
        io.write_image(folder / names[0], sample.frame1)
        io.write_image(folder / names[1], sample.frame2)
        io.write_flow(folder / names[2], sample.flow, valid=regions["labelled"] & (rng.random(SIZE) < DENSITY))
        lines.append(" ".join(names))
    (folder / "pairs.txt").write_text("\n".join(lines))
    return folder / "pairs.txt"


def _scores(estimator: Estimator, streets: list[Street]) -> dict[str, dict[str, float]]:
    errors = np.array([np.linalg.norm(estimator(s.frame1, s.frame2).flow - s.flow, axis=-1) for s, _ in streets])
    masks = {name: np.array([regions[name] for _, regions in streets]) for name in streets[0].regions}
    return {name: {"epe": float(errors[mask].mean())} for name, mask in masks.items()}


def main(seed: int, folder: Path) -> None:
    teacher, test = iofpl_jax.load(TEACHER), [street(0, index) for index in range(TEST_PAIRS)]
    pairs = write_sparse([street(1 + seed, index) for index in range(TRAINING_PAIRS)], folder / "streets")
    label_dataset(teacher, open_dataset("list", pairs, "all"), folder / "labels", FilterConfig())

    scores = {"teacher": _scores(teacher, test)}
    for name, labels in {"fine-tuned": "", "distilled": folder / "labels"}.items():
        config = load_config("default:1", {"seed": seed, "init_from": TEACHER, "distill.labels": labels})
        config.data.update(name="list", root=str(pairs), split="all", validation_split="")
        config.data.augment.update(crop=(96, 160), flip_horizontal=True)
        config.optimizer.update(name="adam", learning_rate=3e-4, weight_decay=0.0, warmup_steps=20)
        config.train.update(batch_size=2, steps=1000)
        train_and_evaluate(config, folder / name)
        scores[name] = _scores(iofpl_jax.load(folder / name), test)

    rows = {
        f"distillation/{name}": {
            "runs": [{"seed": seed, "scores": row, "steps": [], "validation_epe": []}],
        }
        for name, row in scores.items()
    }
    write_rows(folder, rows)


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
