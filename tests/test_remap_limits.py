"""The limits of warping and colouring: the frame's border, and very long sides."""

import numpy as np
import pytest

from iofpl_jax.inference.warping import warp_array
from iofpl_jax.viz.colours import flow_to_rgb


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float64])
@pytest.mark.parametrize("direction", [(1, 0), (-1, 0), (0, 1), (0, -1)])
def test_a_pixel_reaches_to_just_short_of_half_a_step(dtype, direction):
    source, flow = np.full((4, 6), 9, dtype), np.full((4, 6, 2), direction, np.float32)
    assert (warp_array(source, 0.499 * flow, None) == 9).all()
    assert (warp_array(source, 0.5 * flow, None) == 0).sum() == (4 if direction[0] else 6)


@pytest.mark.parametrize("shape", [(32767, 2), (2, 40000)])
def test_a_very_long_side_is_warped_and_coloured(shape):
    rng = np.random.default_rng(0)
    source = rng.integers(0, 256, shape, np.uint8)
    warped = warp_array(source, np.ones((*shape, 2), np.float32), None)
    np.testing.assert_array_equal(warped, np.pad(source[1:, 1:], (0, 1)))
    flow = rng.normal(size=(*shape, 2)).astype(np.float32)
    flow[0, 0] = np.nan
    np.testing.assert_array_equal(flow_to_rgb(flow, 2)[:99, :99], flow_to_rgb(flow[:99, :99], 2))
