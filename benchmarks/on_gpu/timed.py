"""Our side of `benchmarks.on_gpu.fast`: each task runs in a process of its own, on JAX's first device."""

import contextlib
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.ours import seconds_of
from benchmarks.timing import median_seconds, serve
from iofpl_jax import data, io, models, ops
from iofpl_jax.selftest import seeded, speed
from iofpl_jax.training import feeding, load_config
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.plan import make_plan


def training(variant: str, pairs: int, size: tuple[int, int]) -> dict[str, Any]:
    """As the peer's `HD3` is: without the context module, and storing its activations."""
    keys = {"data.augment.crop": size, "model.context": False, "model.remat": False}
    step = speed.stepper(typed(load_config(f"chairs2:{variant}", keys)), pairs)
    seconds = median_seconds(step)
    assert not step(), "a step was not finite"
    return {"seconds": seconds, "device_peak_gb": speed.peak_memory_gb()}


def inference(size: tuple[int, int]) -> dict[str, Any]:
    """From frames on the device to full-size flow on it, as the peer is timed."""

    def predict(variables: models.Variables, *frames: jax.Array) -> jax.Array:
        estimates: Any = models.build(models.HD3_ZOO).apply(variables, *frames)
        return ops.resize_flow(estimates[-1].flow, (size[0], size[1]))

    batch = seeded.batch(0, 1, size)
    arguments = jax.device_put((seeded.weights(models.HD3_ZOO).variables, *np.array(batch[:2], np.float32) / 255))
    return {"seconds": seconds_of(jax.jit(predict), *arguments), "device_peak_gb": speed.peak_memory_gb()}


def _cost_volumes(config: Config, pairs: int) -> Callable[[], Any]:
    """All levels' on their own: the forward pass, and again with the backward pass, as under `remat`."""
    model, rng, levels = config.model, np.random.default_rng(0), []
    for level, width in enumerate(model.stage_widths[-model.levels :]):
        grid = (2 * pairs, *(side // (model.finest_stride << level) for side in config.data.augment.crop))
        flow = rng.normal(0, 3, (2 * pairs, 1, 1, 2)) + rng.normal(0, 0.3, (*grid, 2))
        levels.append(jax.device_put((*rng.standard_normal((2, *grid, width), np.float32), flow.astype(np.float32))))
    costs = partial(ops.cost_volume, radius=model.radius)
    both_ways = jax.value_and_grad(lambda *arrays: jnp.square(costs(*arrays)).sum(), (0, 1))
    programs = [jax.jit(both_ways)] + [jax.jit(costs)] * model.remat
    return lambda: jax.block_until_ready([program(*arrays) for program in programs for arrays in levels])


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
    """`chairs2` as it stands: its step on one batch, and on those that the loader reads from files."""
    shutil.rmtree(workdir, ignore_errors=True)
    keys = {"data.name": "list", "data.root": _like_chairs2(Path(kit_pairs), Path(workdir)), "data.split": "all"}
    keys |= {"data.validation_split": "", "data.augment.crop": size, "train.batch_size": pairs * jax.device_count()}
    config = typed(load_config("chairs2", keys | {"data.workers": min(8, pairs), "init_encoder_from": ""}))
    step, cost_volumes = speed.stepper(config, pairs), _cost_volumes(config, pairs)
    stream = feeding.prefetch(feeding.batches(config, make_plan(config, check_truth=False), 0))
    with contextlib.closing(stream) as batches:
        step(next(batches))
        peak, _ = speed.peak_memory_gb(), cost_volumes()
        seconds = median_seconds(step)
        steps = 2 if jax.default_backend() == "cpu" else 20  # Enough to empty the loader's buffers.
        fed = median_seconds(lambda: [step(next(batches)) for _ in range(steps)], at_least=1) / steps
    return {
        "seconds": seconds,
        "device_peak_gb": peak,
        "pairs_per_second": config.train.batch_size / fed,
        "share_waiting_for_data": max(0, 1 - seconds / fed),
        "share_of_cost_volume": median_seconds(cost_volumes) / seconds,
    }


if __name__ == "__main__":
    serve({"training": training, "inference": inference, "paper": paper})
