"""Pictures say what their docstrings promise."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iofpl_jax import viz


def test_hue_is_direction_and_saturation_is_speed():
    flow = np.float32([[(4, 0), (2, 0), (0, 0), (np.nan, np.nan), (0, 4), (-4, 0), (0, -4)]])
    right, slow, still, unknown, down, left, up = viz.flow_to_rgb(flow, 4)[0].tolist()
    assert (right, slow, still, unknown) == ([255, 0, 0], [255, 128, 128], [255, 255, 255], [0, 0, 0])
    assert min(down[:2]) > 128 > down[2] and min(left[1:]) > 128 > left[0] and up[2] > up[0] > up[1]


def test_integer_flow_has_the_colours_of_its_values():
    flow = np.int16([[(300, 0), (0, -200)]])
    np.testing.assert_array_equal(viz.flow_to_rgb(flow), viz.flow_to_rgb(np.float32(flow)))


@pytest.mark.parametrize("speed", [5, 20, 30])
def test_arrows_have_their_true_length_and_do_not_run_together(speed):
    flow = np.broadcast_to(np.float32([speed, 0]), (240, 320, 2))
    drawn = viz.draw_arrows(np.zeros((240, 320, 3), np.uint8), flow)[..., 0] > 128
    boxes = cv2.connectedComponentsWithStats(drawn.astype(np.uint8))[2][1:]
    assert np.median(boxes[:, cv2.CC_STAT_WIDTH]) == pytest.approx(speed, abs=2)


@given(st.integers(0, 2**16))
def test_colours_follow_the_middlebury_wheel(seed):
    flow = np.random.default_rng(seed).normal(0, 3, (2, 5, 7, 2)).astype(np.float32)
    hues = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1], [1, 0, 1], [1, 0, 0]])
    place = 55 * (np.arctan2(flow[..., 1], flow[..., 0]) / (2 * np.pi) % 1)
    hue = np.stack([np.interp(place, [0, 15, 21, 25, 36, 49, 55], channel) for channel in hues.T], -1)
    strength = np.minimum(np.linalg.norm(flow, axis=-1, keepdims=True) / 4, 1)
    np.testing.assert_allclose(viz.flow_to_rgb(flow, 4), 255 * (1 - strength * (1 - hue)), atol=2.5)


def test_the_scale_sees_a_stripe_at_any_width():
    for width in (140, 147, 150):
        flow = np.zeros((200, width, 2), np.float32)
        flow[:, 1:7, 0] = 9
        assert viz.colours.colour_scale(flow) == 9
