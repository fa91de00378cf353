"""Pixels without data are ignored, masks mean what was drawn, and no correction spoils a right flow."""

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

import iofpl_jax
from iofpl_jax import InputError, io
from iofpl_jax.inference.masks import read_mask
from tests.test_predict import PHOTO, shifted


@pytest.fixture(scope="module")
def fast():
    return iofpl_jax.load("fast")


@pytest.mark.parametrize("name", ["nodata", "nan_frames"])
@pytest.mark.parametrize("with_mask", [False, True])
def test_pixels_without_data_are_ignored(name, with_mask, sample_data, fast):
    folder = sample_data / "inputs" / name
    result = fast(folder / "scene_0.tif", folder / "scene_1.tif", mask=folder / "mask.png" if with_mask else None)
    outside = io.read_image(folder / "mask.png")[..., 0] > 0
    assert np.isnan(result.flow[outside]).all() and not result.confidence[outside].any()
    assert np.linalg.norm(result.flow[~outside] - (4, -2.5), axis=-1).mean() < 0.3


def test_a_stack_has_holes_where_its_own_frames_do(fast, tmp_path):
    stack = np.float32([1000 + shifted(step)[..., 1] * 3.0 for step in range(4)])
    stack[3, :20, :20] = np.nan
    tifffile.imwrite(tmp_path / "stack.tif", stack, photometric="minisblack")
    flows = np.array([result.flow for result in fast.stream(tmp_path / "stack.tif")])
    assert np.isnan(flows[..., 0]).sum((1, 2)).tolist() == [0, 0, 400]
    np.testing.assert_allclose(np.nanmedian(flows, (1, 2)), [(3, 2)] * 3, atol=0.3)


def test_a_mask_ignores_whatever_is_marked(tmp_path):
    labels = np.zeros((40, 60), np.uint8)
    labels[:8, :16], labels[16:24, 8:32], labels[32:, 40:] = 1, 2, 3
    layer = np.zeros((40, 60, 4), np.uint8)
    layer[labels > 0, 3] = 255
    pictures = {"labels.png": labels, "layer.png": layer, "white.jpg": np.uint8(255) * (labels > 0)}
    for name, values in pictures.items():
        Image.fromarray(values).save(tmp_path / name)
        for source in (tmp_path / name, values):
            np.testing.assert_array_equal(read_mask(source), labels > 0, name)


def particles(speed, count):
    rng, scale = np.random.default_rng(0), 10
    fine = cv2.GaussianBlur(np.float32(rng.random((90 * scale, 200 * scale)) < 3e-4), (0, 0), scale)
    starts = (round(scale * (70 - speed * step)) for step in range(count))
    return [(fine[::scale, start::scale][:, :120] * 400).clip(0, 1) for start in starts]


def test_a_median_that_holds_the_particles_is_refused(fast):
    with pytest.raises(InputError, match="move too little"):
        fast.stream(particles(0.3, 10), remove_background=True)
    flow = next(fast.stream(particles(3, 10), remove_background=True)).flow
    assert np.median(flow[..., 0]) == pytest.approx(3, abs=0.1)


def test_a_slight_negative_disparity_stays():
    left, (y, x) = PHOTO[100:228, 150:342], np.indices((128, 192), np.float32)
    right = cv2.remap(PHOTO, 150 + x + np.where(y < 38, np.float32(-0.8), 4), 100 + y, cv2.INTER_LANCZOS4)
    disparity = iofpl_jax.load("stereo")(left, right).disparity
    assert np.median(disparity[:34]) == pytest.approx(-0.8, abs=0.15)


def test_a_strip_moves_along_its_length():
    strip, estimator = np.hstack([PHOTO[100:132], PHOTO[330:362]]), iofpl_jax.load()
    for shift in (30, 80):
        flow = estimator(strip[:, shift:][:, :900], strip[:, :900]).flow[:, :-shift]
        assert np.linalg.norm(flow - (shift, 0), axis=-1).mean() < 0.5
