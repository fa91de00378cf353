"""Does distillation protect what fine-tuning has no labels for? Resumable.

    python -m benchmarks.distillation WORKDIR [CHECKPOINT]

A trained model (by default the shipped one) is fine-tuned on a small, KITTI-like target: the top half of each
frame has no ground truth, and the labelled half differs from what the model knows by always moving downwards.
"""

import dataclasses
import itertools
import sys
from pathlib import Path

import numpy as np

import iofpl_jax
from benchmarks.timing import print_header, print_row
from iofpl_jax import io
from iofpl_jax.data import Sample, open_dataset
from iofpl_jax.data.synthetic import SceneConfig
from iofpl_jax.inference import Estimator
from iofpl_jax.training import load_config, train_and_evaluate

SCENES = SceneConfig(size=(96, 128), max_motion=0.3, validation_pairs=100_000)
HORIZON = SCENES.size[0] // 2
TRAINING_PAIRS, TEST_PAIRS, SEEDS = 40, 100, 3


def _in_target(sample: Sample) -> bool:
    assert sample.flow is not None
    return bool((sample.flow[HORIZON:, :, 1] > 0.5).mean() > 0.8)


def _write_target(samples: list[Sample], folder: Path) -> Path:
    lines = []
    for sample in samples:
        assert sample.flow is not None
        names = [f"{sample.name}_{part}.png" for part in ("first", "second", "flow")]
        io.write_image(folder / names[0], sample.frame1)
        io.write_image(folder / names[1], sample.frame2)
        io.write_flow(folder / names[2], sample.flow, valid=np.indices(SCENES.size)[0] >= HORIZON)
        lines.append(" ".join(names))
    (folder / "pairs.txt").write_text("\n".join(lines))
    return folder / "pairs.txt"


def _scores(estimator: Estimator, target: list[Sample], original: list[Sample]) -> list[float]:
    on_target, on_original = (
        np.array([np.linalg.norm(estimator(s.frame1, s.frame2).flow - s.flow, axis=-1) for s in samples])
        for samples in (target, original)
    )
    return [on_target[:, HORIZON:].mean(), on_target[:, :HORIZON].mean(), on_original.mean()]


def main(workdir: str, checkpoint: str = "default") -> None:
    folder, scenes = Path(workdir), open_dataset("synthetic", split="val", scenes=SCENES)
    samples = map(scenes.__getitem__, itertools.count())
    original = list(itertools.islice(samples, TEST_PAIRS))
    target = list(itertools.islice(filter(_in_target, samples), TEST_PAIRS + TRAINING_PAIRS))
    pairs, start = _write_target(target[TEST_PAIRS:], folder / "target"), iofpl_jax.load(checkpoint)

    results = {"before fine-tuning": [_scores(start, target[:TEST_PAIRS], original)]}
    for (name, teacher), seed in itertools.product(
        {"fine-tuned": "", "with distillation": "init_from"}.items(), range(SEEDS)
    ):
        config = load_config("quickstart", {"seed": seed, "init_from": checkpoint, "distill.teacher": teacher})
        config.model.update(dataclasses.asdict(start.config) | {"levels": 3})
        config.data.update(name="list", root=str(pairs))
        config.data.augment.update(crop=(96, 112), flip_horizontal=True)
        config.optimizer.update(name="adamw", learning_rate=5e-4, warmup_steps=10)
        config.train.update(batch_size=2, steps=300)
        run = folder / f"{name.replace(' ', '_')}_{seed}"
        train_and_evaluate(config, run)
        results.setdefault(name, []).append(_scores(iofpl_jax.load(run), target[:TEST_PAIRS], original))

    print_header("EPE (px), mean ± deviation", "target, labelled half", "target, unlabelled half", "original scenes")
    for name, rows in results.items():
        cells = (
            f"{values.mean():.2f}" + (f" ± {values.std(ddof=1):.2f}" if len(rows) > 1 else "")
            for values in np.array(rows).T
        )
        print_row(name, *cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
