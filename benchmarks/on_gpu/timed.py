"""Our side of `benchmarks.on_gpu.fast`: each task runs in a process of its own, on JAX's first device."""

import shutil
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.ours import seconds_of
from benchmarks.timing import serve
from iofpl_jax import data, io, models, ops
from iofpl_jax.selftest import seeded, speed
from iofpl_jax.training import load_config, train_and_evaluate
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.logs import read_metrics


def training(variant: str, pairs: int, size: tuple[int, int]) -> dict[str, Any]:
    """As the peer's `HD3` is: without the context module, and storing its activations."""
    keys = {"data.augment.crop": size, "model.context": False, "model.remat": False}
    seconds, finite = speed.step_seconds(typed(load_config(f"chairs2:{variant}", keys)), pairs)
    assert finite
    return {"seconds": seconds, "device_peak_gb": speed.peak_memory_gb()}


def inference(size: tuple[int, int]) -> dict[str, Any]:
    """From frames on the device to full-size flow on it, as the peer is timed."""

    def predict(variables: models.Variables, *frames: jax.Array) -> jax.Array:
        estimates: Any = models.build(models.HD3_ZOO).apply(variables, *frames)
        return ops.resize_flow(estimates[-1].flow, (size[0], size[1]))

    batch = seeded.batch(0, 1, size)
    arguments = jax.device_put((seeded.weights(models.HD3_ZOO).variables, *np.array(batch[:2], np.float32) / 255))
    return {"seconds": seconds_of(jax.jit(predict), *arguments), "device_peak_gb": speed.peak_memory_gb()}


def _cost_volume_seconds(config: Config, pairs: int) -> float:
    """All levels' on their own: the forward pass, and again with the backward pass, as under `remat`."""
    model, rng, total = config.model, np.random.default_rng(0), 0.0
    costs = partial(ops.cost_volume, radius=model.radius)
    both_ways = jax.jit(jax.value_and_grad(lambda *arrays: jnp.square(costs(*arrays)).sum(), (0, 1)))
    for level, width in enumerate(model.stage_widths[-model.levels :]):
        grid = (2 * pairs, *(side // (model.finest_stride << level) for side in config.data.augment.crop))
        f1, f2 = jnp.asarray(rng.standard_normal((2, *grid, width), np.float32))
        flow = jnp.asarray(rng.normal(0, 3, (2 * pairs, 1, 1, 2)) + rng.normal(0, 0.3, (*grid, 2)), jnp.float32)
        total += seconds_of(both_ways, f1, f2, flow) + model.remat * seconds_of(jax.jit(costs), f1, f2, flow)
    return total


def _like_chairs2(kit_pairs: Path, folder: Path) -> Path:
    """A list of PNG frames with .flo files in both directions, so that the loader has FlyingChairs2's work."""
    lines, chairs = [], data.open_dataset("list", kit_pairs / "chairs.txt")
    for index in range(len(chairs)):
        pair = chairs[index]
        assert pair.flow is not None
        io.write_image(folder / f"{index}_1.png", pair.frame1)
        io.write_image(folder / f"{index}_2.png", pair.frame2)
        io.write_flow(folder / f"{index}.flo", pair.flow)
        lines.append(f"{index}_1.png {index}_2.png {index}.flo {index}.flo\n")
    (folder / "pairs.txt").write_text("".join(lines))
    return folder / "pairs.txt"


def paper(pairs: int, size: tuple[int, int], kit_pairs: str, workdir: str) -> dict[str, Any]:
    """`chairs2` as it stands: its step alone, and in a run that reads files. What the run loses, it waits for data."""
    folder, every = Path(workdir), 2 if jax.default_backend() == "cpu" else 15
    shutil.rmtree(folder, ignore_errors=True)
    keys = {"data.name": "list", "data.root": _like_chairs2(Path(kit_pairs), folder), "data.split": "all"}
    keys |= {"data.validation_split": "", "data.augment.crop": size, "train.batch_size": pairs * jax.device_count()}
    keys |= {"train.steps": 4 * every, "train.log_every": every, "data.workers": min(8, pairs)}
    config = typed(load_config("chairs2", keys | {"init_encoder_from": ""}))

    seconds, _ = speed.step_seconds(config, pairs)
    peak = speed.peak_memory_gb()
    train_and_evaluate(config, folder / "run")
    # The first stretch compiles, and the last saves.
    rate = statistics.mean(line["train/pairs_per_second"] for line in read_metrics(folder / "run")[1:-1])
    return {
        "seconds": seconds,
        "device_peak_gb": peak,
        "pairs_per_second": rate,
        "share_waiting_for_data": max(0, 1 - rate * seconds / config.train.batch_size),
        "share_of_cost_volume": _cost_volume_seconds(config, pairs) / seconds,
    }


if __name__ == "__main__":
    serve({"training": training, "inference": inference, "paper": paper})
