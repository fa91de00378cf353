"""Gathers what the checks need on a GPU machine without a network, in under 50 MB. Run it beforehand, on any CPU.

    python -m benchmarks.on_gpu.pack SAMPLES KIT [--python 3.12]

KIT gets the wheels that a stock JAX and PyTorch image lacks, real pairs, and the shipped models' errors on this CPU.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.on_gpu import shipped
from benchmarks.on_gpu.kit import Kit
from benchmarks.real_pairs import real_sets
from iofpl_jax.data import Sample
from iofpl_jax.io.files import write_json

_WHEELS = "grain array-record portpicker ml-collections msgspec tensorboardX beartype ptlflow==0.4.2 loguru pypng"
_PLATFORMS = [f"--platform=manylinux{tag}_x86_64" for tag in ("2014", "_2_17", "_2_27", "_2_28")]
_PAIRS_OF_A_SET = 6


def write_set(folder: Path, name: str, pairs: list[Sample]) -> None:
    """The frames lose nothing, and the truth is rounded to 1/64 px."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = []
    for index, pair in enumerate(pairs):
        first, second, truth = (f"{name}{index}_{part}" for part in ("1.webp", "2.webp", "truth.npz"))
        assert pair.flow is not None
        values = -pair.flow[..., 0] if name == "stereo" else pair.flow
        np.savez_compressed(folder / truth, np.rint(64 * values) / 64)
        for file, frame in ((first, pair.frame1), (second, pair.frame2)):
            Image.fromarray(frame).save(folder / file, lossless=True)
        lines.append(f"{first} {second} {truth}\n")
    (folder / f"{name}.txt").write_text("".join(lines))


def main(samples: str, kit: Kit, python: str) -> None:
    options = ["--quiet", "--no-deps", "--only-binary=:all:", f"--python-version={python}", *_PLATFORMS]
    options += [f"--constraint={Path(__file__).parents[2] / 'requirements.txt'}", f"--dest={kit.wheels}"]
    subprocess.run([sys.executable, "-m", "pip", "download", *options, *_WHEELS.split()], check=True)
    sets = real_sets(samples)
    for name in ("chairs", "sintel"):
        write_set(kit.pairs, name, sets[name][-_PAIRS_OF_A_SET:])
    write_set(kit.pairs, "stereo", sets["stereo"][:1])
    write_json(kit.cpu_errors, {f"{model} on {name}": shipped.error(kit, model, name) for model, name in shipped.CASES})
    print(f"{kit.folder} holds {sum(path.stat().st_size for path in kit.folder.rglob('*')) / 1e6:.0f} MB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("samples")
    parser.add_argument("kit", type=Kit.at)
    parser.add_argument("--python", default="3.12")
    main(**vars(parser.parse_args()))
