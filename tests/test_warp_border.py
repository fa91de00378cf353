"""Where a warped pixel stops having a source."""

import numpy as np
import pytest

from iofpl_jax.inference.warping import warp_array


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float64])
@pytest.mark.parametrize("direction", [(1, 0), (-1, 0), (0, 1), (0, -1)])
def test_a_pixel_reaches_to_just_short_of_half_a_step(dtype, direction):
    source, flow = np.full((4, 6), 9, dtype), np.full((4, 6, 2), direction, np.float32)
    assert (warp_array(source, 0.499 * flow, None) == 9).all()
    assert (warp_array(source, 0.5 * flow, None) == 0).sum() == (4 if direction[0] else 6)
