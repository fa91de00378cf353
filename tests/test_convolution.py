from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from iofpl_jax import ops
from iofpl_jax.ops.convolution import doubling_layer, layer, upconvolve_depthwise
from tests import loops
from tests.test_cost_volume import needs_kernels, with_gradients


def normal(*shape):
    return jnp.asarray(np.random.default_rng(shape).normal(size=shape), jnp.float32)


def assert_kernels_equal_lax(function, *arrays):
    ours = with_gradients(function)(*arrays)
    with ops.pure_jax():
        theirs = with_gradients(function)(*arrays)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, atol=5e-5 * float(np.abs(b).max()))


@needs_kernels
@pytest.mark.parametrize(
    ("image", "features", "size", "stride", "dilation"),
    [
        ((3, 21, 26, 81), 70, 3, 1, 1),  # Winograd, with ragged tiles and channels.
        ((2, 64, 72, 16), 2, 3, 1, 1),  # Winograd, with the kernel gradient in several parts.
        ((50, 1, 2, 17), 33, 3, 1, 1),
        ((2, 4, 6, 230), 130, 3, 1, 1),  # Several blocks of depth.
        ((1, 9, 210, 3), 16, 7, 1, 1),
        ((2, 9, 48, 3), 8, 7, 1, 1),  # Neighbouring pixels share a vector.
        ((1, 6, 32, 5), 1, 3, 1, 1),
        ((2, 8, 24, 2), 3, 4, 2, 1),
        ((2, 15, 16, 5), 48, 3, 2, 1),
        ((2, 16, 12, 4), 24, 4, 2, 1),
        ((2, 12, 20, 8), 8, 3, 1, 16),
        ((1, 30, 17, 16), 5, 3, 1, 8),  # Winograd on interleaved grids of unequal sizes.
        ((2, 6, 8, 130), 100, 3, 1, 1),  # Winograd with more features than tiles.
        ((5, 6, 7, 20), 144, 1, 1, 1),
    ],
)
def test_cpu_kernels_equal_lax(image, features, size, stride, dilation):
    function = partial(layer, stride=stride, dilation=dilation)
    assert_kernels_equal_lax(function, normal(*image), normal(size, size, image[-1], features))


@needs_kernels
@settings(max_examples=10)
@given(st.tuples(st.integers(1, 4), *[st.integers(1, 40)] * 3), st.integers(1, 70), st.sampled_from([1, 2]))
def test_cpu_kernels_equal_lax_for_any_size(image, features, stride):
    assert_kernels_equal_lax(partial(layer, stride=stride), normal(*image), normal(3, 3, image[-1], features))


def test_transposed_convolutions_spread_each_pixel_over_the_kernel():
    image, kernel = normal(2, 3, 5, 4), normal(4, 4, 4, 4)

    def spread(kernel):
        total = np.zeros((2, 8, 12, 4))
        for y, x in loops.pixels(image[0]):
            total[:, 2 * y : 2 * y + 4, 2 * x : 2 * x + 4] += np.einsum("bi,hwio->bhwo", image[:, y, x], kernel)
        return total[:, 1:-1, 1:-1]

    np.testing.assert_allclose(doubling_layer(image, kernel), spread(kernel), atol=1e-4)
    np.testing.assert_allclose(
        upconvolve_depthwise(image, kernel[..., 0]), spread(kernel[..., :1] * np.eye(4)), atol=1e-4
    )
    assert_kernels_equal_lax(doubling_layer, image, kernel)


@needs_kernels
def test_kernels_are_deterministic():
    arrays = normal(4, 40, 48, 32), normal(3, 3, 32, 32), normal(4, 40, 48, 2)
    run = with_gradients(lambda image, kernel, flow: ops.cost_volume(image, layer(image, kernel), flow))
    assert len({b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(run(*arrays))) for _ in range(8)}) == 1
