"""What XLA's CUDA compiler says of our programs for an A100. It needs no GPU.

make gpu [ONLY="costs CONFIG ..."]
"""

import dataclasses
import inspect
import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks import a100
from benchmarks.steps import abstract_step
from benchmarks.timing import print_header, print_row
from iofpl_jax import ops
from iofpl_jax.ops import cost_volumes_xla
from iofpl_jax.training import load_config
from iofpl_jax.training.config import Config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.devices import DEVICE_AXIS
from iofpl_jax.training.step import train_step

FULL_SIZE = ("chairs", "chairs2", "things", "things:r8", "sintel", "kitti", "stereo", "pwc")
PAIRS = 16
CARDS = (16, 24, 40, 80)  # In GiB, although they are sold as GB.
USABLE = 0.75  # What JAX takes of a card.


def compile_step(config: Config, pairs: int, devices: int = 4) -> Any:
    """The training step for `pairs` on each device. `pmap` takes real devices only, so this spells it out."""
    config = dataclasses.replace(config, train=dataclasses.replace(config.train, batch_size=pairs * devices))
    _, state, batch = abstract_step(config, devices=1)
    batch = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape[1:], like.dtype), batch)
    mesh, whole, split = Mesh(np.array(a100.devices(devices)), DEVICE_AXIS), PartitionSpec(), PartitionSpec(DEVICE_AXIS)
    step = partial(train_step, config=config, sparse="kitti" in config.data.name, axis_name=DEVICE_AXIS)
    step = jax.shard_map(step, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False)
    arguments = a100.placed(state, NamedSharding(mesh, whole)), a100.placed(batch, NamedSharding(mesh, split))
    return a100.compile_jitted(jax.jit(step, donate_argnums=0), *arguments)


def cost_volume_bytes(costs: Any, shape: tuple[int, int, int, int]) -> a100.Written:
    """Of the value and the gradients of both feature maps."""
    features, flow = (jax.ShapeDtypeStruct(sides, np.float32) for sides in (shape, (*shape[:3], 2)))
    with_gradients = jax.value_and_grad(lambda *arrays: jnp.square(costs(*arrays)).sum(), (0, 1))
    return a100.bytes_written(a100.compile_for_a100(with_gradients, features, features, flow))


def cost_volumes() -> None:
    print_header("finest level", "form", "stored", "added atomically")
    for name in ("chairs2", "things:r8"):
        config = typed(load_config(name))
        height, width = config.data.augment.crop
        for form, costs in {
            "the CPU's": inspect.unwrap(cost_volumes_xla.sampled_costs),
            "the GPU's": ops.cost_volume,
        }.items():
            costs = partial(costs, radius=config.model.radius, distance="sad")
            written = cost_volume_bytes(costs, (2 * PAIRS, height // 4, width // 4, 64))
            print_row(f"`{name}`", form, *(f"{size / 1e9:.1f} GB" for size in written))


def step_memory(name: str, dtype: str, accumulation: int) -> float:
    """In GiB."""
    config = typed(load_config(name, {"model.dtype": dtype, "train.accumulation": accumulation}))
    memory = compile_step(config, PAIRS).memory_analysis()
    jax.clear_caches()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return (held + memory.temp_size_in_bytes) / 2**30


def memory_row(name: str, dtype: str) -> None:
    """The memory for all pairs at once, and for each card the least accumulation that fits."""
    needs = {1: step_memory(name, dtype, 1)}
    while needs[most := max(needs)] > USABLE * min(CARDS) and most < PAIRS:
        needs[2 * most] = step_memory(name, dtype, 2 * most)
    fitting = (next((f"{n} ({need:.1f})" for n, need in needs.items() if need <= USABLE * card), "") for card in CARDS)
    print_row(f"`{name}`", dtype, *fitting)


def main(*parts: str) -> None:
    if not parts or "costs" in parts:
        cost_volumes()
    print_header("config", "type", *(f"{card} GB" for card in CARDS))
    for name in (part for part in parts or FULL_SIZE if part != "costs"):
        for dtype in ("float32", "bfloat16"):
            memory_row(name, dtype)


if __name__ == "__main__":
    main(*sys.argv[1:])
