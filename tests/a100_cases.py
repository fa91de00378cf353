"""Programs compiled for an A100. test_accelerators.py runs this apart, with XLA's CUDA compiler on the path."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import a100, gpu
from iofpl_jax import ops
from iofpl_jax.ops import cost_volumes_gpu as kernels
from tests import toys


def the_count_of_bytes_is_right_where_it_is_known():
    array = np.zeros((1000, 250), np.float32)
    assert a100.bytes_written(a100.compile_for_a100(lambda x: jnp.sin(x) + x, array)) == (10**6, 0)
    looped = a100.compile_for_a100(lambda x: jax.lax.fori_loop(0, 50, lambda _, x: jnp.sin(x), x), array)
    assert 50e6 <= a100.bytes_written(looped).stored < 52e6


def the_cost_volume_does_not_store_its_patches():
    shape = (32, 96, 128, 64)
    patches = 4 * 10 * 10 * np.prod(shape)
    assert gpu.cost_volume_bytes(ops.cost_volume, shape).stored < patches / 2


def the_pallas_kernels_compile():
    features, flow, costs = (jax.ShapeDtypeStruct((2, 12, 16, width), np.float32) for width in (96, 2, 81))

    def both(*arrays):
        return kernels.costs(*arrays[2:], 4, "sad"), kernels.gradients(*arrays, 4, "sad")

    program = a100.compile_for_a100(both, costs, costs, features, features, flow).as_text()
    assert program.count('custom_call_target="__gpu$xla.gpu.triton"') == 3


def a_narrow_step_compiles_for_four_cards_at_the_papers_crop():
    config = toys.run_config("things", data__augment__crop=(384, 832), model__radius=4, model__levels=1)
    program = gpu.compile_step(config, pairs=16).as_text()
    assert "all-reduce" in program and "cudnn" in program and 'custom_call_target="iofpl' not in program


if __name__ == "__main__":
    the_count_of_bytes_is_right_where_it_is_known()
    the_cost_volume_does_not_store_its_patches()
    the_pallas_kernels_compile()
    a_narrow_step_compiles_for_four_cards_at_the_papers_crop()
