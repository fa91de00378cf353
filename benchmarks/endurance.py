"""Does a long run last? Twenty kills at random moments, and the memory over 5,000 steps. For Linux.

python -m benchmarks.endurance WORKDIR [kills | memory]
"""

import random
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.timing import print_header, print_row, resident_mb
from iofpl_jax.training.logs import read_metrics
from iofpl_jax.weights.stored import read_metadata, step_folders

# Small enough for thousands of steps, with BatchNorm statistics and random augmentation.
_KEYS = {
    "model.encoder": "vgg",
    "model.encoder_widths": "8,8,16",
    "model.decoder_width": 16,
    "model.levels": 2,
    "model.remat": False,
    "data.name": "synthetic",
    "data.synthetic.size": "32,48",
    "data.synthetic.validation_pairs": 4,
    "data.augment.crop": "32,48",
    "data.workers": 0,
    "data.threads": 1,
    "train.batch_size": 8,
}
_KILLS = 20


def _start(workdir: Path, **keys: object) -> subprocess.Popen:
    keys = _KEYS | {key.replace("__", "."): value for key, value in keys.items()}
    command = [sys.executable, "-m", "iofpl_jax", "train", "--config", "chairs2", "--workdir", str(workdir)]
    with (workdir.parent / f"{workdir.name}.log").open("a") as log:
        return subprocess.Popen([*command, *(f"--config.{key}={value}" for key, value in keys.items())], stderr=log)


def _wait_for_step(process: subprocess.Popen, workdir: Path, step: float) -> None:
    while not any(line["step"] >= step for line in read_metrics(workdir)[-1:]):
        assert process.poll() in (None, 0), f"The run failed. See {workdir}.log"
        time.sleep(0.05)


def kills(folder: Path) -> None:
    assert _start(folder / "teacher", train__steps=20).wait() == 0
    steps = 500
    keys = {"train__steps": steps, "train__log_every": 1, "train__checkpoint_every": 4, "train__validate_every": 100}
    run = {"distill__teacher": folder / "teacher", "distill__filters__min_confidence": 0.2, **keys}
    assert _start(folder / "calm", **run).wait() == 0

    rng, rough, during_saves = random.Random(0), folder / "rough", 0
    for step in sorted(rng.sample(range(1, steps - 50), _KILLS)):
        process = _start(rough, **run)
        if rng.random() < 0.25:  # While it starts or restores.
            time.sleep(rng.uniform(0, 6))
        else:
            _wait_for_step(process, rough, max([step, *(line["step"] + 1 for line in read_metrics(rough))]))
            time.sleep(rng.uniform(0, 0.3))
        assert process.poll() is None, f"The run ended before its kill. See {rough}.log"
        process.kill()
        process.wait()
        during_saves += any(not path.name.isdecimal() for path in rough.glob("checkpoints/*"))
    assert _start(rough, **run).wait() == 0

    ends = [read_metadata(step_folders(folder / name / "checkpoints")[0]) for name in ("calm", "rough")]
    assert ends[0] == ends[1], ends
    assert [line["step"] for line in read_metrics(rough)] == list(range(1, steps + 1))
    print(f"{_KILLS} kills, {during_saves} of which left a save unfinished.")
    print(f"Equal to the uninterrupted run: {', '.join(ends[0]['checksums'])}, progress. Each step is logged once.")


def memory(folder: Path) -> None:
    workdir = folder / "memory"
    process = _start(workdir, train__steps=5200, train__checkpoint_every=250, train__validate_every=250)
    print_header("step", "resident memory (MB)")
    for step in (600, 1100, 2100, 3100, 4100, 5100):  # Between the saves.
        _wait_for_step(process, workdir, step)
        print_row(step, f"{resident_mb(process.pid):.0f}")
    assert process.wait() == 0


def main(workdir: str, *names: str) -> None:
    Path(workdir).mkdir(parents=True)
    for name in names or ("kills", "memory"):
        {"kills": kills, "memory": memory}[name](Path(workdir))


if __name__ == "__main__":
    main(*sys.argv[1:])
