"""The memory that the paper's largest step needs on one device, by XLA's analysis of the pure-JAX program.

    python -m benchmarks.memory

The figures come from the compiler of the backend at hand. On a CPU they are only an estimate for a GPU.
"""

from typing import Any
from unittest import mock

import jax

from benchmarks.steps import abstract_step
from benchmarks.timing import print_header, print_row
from iofpl_jax import ops
from iofpl_jax.ops import cost_volumes_xla
from iofpl_jax.training import load_config
from iofpl_jax.training.config_files import typed

SETTINGS = (
    {"train.batch_size": 16},
    {"train.batch_size": 16, "train.accumulation": 2},
)
# The CPU compiler's default order favours concurrency, and starts recomputations long before they are needed.
OPTIONS: Any = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED", "xla_backend_optimization_level": 0}


def main() -> None:
    print_header("`things:r8` on one device", "state and batch", "scratch", "total")
    for overrides in SETTINGS:
        with (
            ops.pure_jax(),
            mock.patch.object(cost_volumes_xla, "_chunk_elements", lambda: cost_volumes_xla.ACCELERATOR_CHUNK),
        ):
            step, state, batch = abstract_step(typed(load_config("things:r8", overrides)), devices=1)
            memory: Any = jax.jit(step, donate_argnums=0).lower(state, batch).compile(OPTIONS).memory_analysis()
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
        sizes = (held, memory.temp_size_in_bytes, held + memory.temp_size_in_bytes)
        print_row(
            ", ".join(f"`{key}={value}`" for key, value in overrides.items()),
            *(f"{size / 1e9:.1f} GB" for size in sizes),
        )


if __name__ == "__main__":
    main()
