"""Do the stereo model and PWC-Net learn? Trains a small one of each on synthetic scenes. Resumable.

python -m benchmarks.learning WORKDIR [stereo | pwc]
"""

import sys
from pathlib import Path

import numpy as np
import skimage.data

import iofpl_jax
from benchmarks.timing import print_header, print_row
from iofpl_jax.training import load_config, train_and_evaluate
from iofpl_jax.training.config_files import typed


def main(workdir: str, *tasks: str) -> None:
    print_header("EPE (px)", "zero prediction", "trained", "ratio")
    for task in tasks or ("stereo", "pwc"):
        config = typed(load_config(f"{task}_small"))
        train_and_evaluate(config, Path(workdir) / task)
        estimator = iofpl_jax.load(Path(workdir) / task)

        (scenes,) = config.data.open_validation(config.model.task)
        samples = map(scenes.__getitem__, range(len(scenes)))
        cases: dict[str, list] = {"held-back scenes": [(s.frame1, s.frame2, s.flow) for s in samples]}
        if task == "stereo":
            left, right, disparity = skimage.data.stereo_motorcycle()
            disparity = np.where(np.isfinite(disparity), disparity, np.nan)
            cases["motorcycle"] = [(left, right, np.dstack([-disparity, 0 * disparity]))]
        for name, pairs in cases.items():
            zero = np.mean([np.nanmean(np.linalg.norm(truth, axis=-1)) for *_, truth in pairs])
            errors = [np.linalg.norm(estimator(*frames).flow - truth, axis=-1) for *frames, truth in pairs]
            trained = np.mean([np.nanmean(error) for error in errors])
            print_row(f"{task}, {name}", f"{zero:.2f}", f"{trained:.2f}", f"{trained / zero:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
