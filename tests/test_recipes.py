"""The recipes run as they are written, on motion that is known. So do the two operators that they need."""

import jax
import numpy as np
import pytest

from benchmarks.known_motion import layers
from benchmarks.recipes import run
from iofpl_jax import InputError, ops
from tests.test_predict import PHOTO


@pytest.fixture(scope="module")
def clip():
    return layers(1, (96, 128), 5, 3)


def distance(first, second):
    return abs(np.float32(first) - np.float32(second))[10:-10, 10:-10]


def test_tracks(clip):
    tracks = run("tracks", clip)["tracks"]
    truth, is_seen = clip.tracks(tracks[0])
    errors, motions = (np.linalg.norm(ends - truth[-1], axis=-1)[is_seen] for ends in (tracks[-1], tracks[0]))
    assert is_seen.sum() > 20 and np.median(errors) < 0.1 * np.median(motions)


def test_stabilising(clip):
    steady = run("steady", clip)["steady"]
    behind = clip.disc.max(0)[10:-10, 10:-10] == 0
    after, before = (distance(last, clip.frames[0])[behind].mean() for last in (steady[-1], clip.frames[-1]))
    assert after < 0.4 * before


def test_a_middle_frame(clip):
    middle, blend = run("middle", clip)["middle"], np.mean(clip.frames[:3:2], 0)
    assert distance(middle, clip.frames[1]).mean() < 0.75 * distance(blend, clip.frames[1]).mean()


def test_depth_of_a_wall():
    found = run("depth", views=(PHOTO[100:196, 200:328], PHOTO[100:196, 207:335]))
    depth = 999.4 * 0.193 / (7 + 32.8)
    expected = [(64 - 294.2) * depth / 999.4, (48 - 252.9) * depth / 999.4, depth, *PHOTO[148, 264]]
    np.testing.assert_allclose(found["cloud"][48 * 128 + 64], expected, rtol=0.01)


def test_the_edge_border_is_sampling_a_padded_image():
    rng = np.random.default_rng(0)
    image, flow = rng.random((5, 7, 3), np.float32), rng.uniform(-8, 8, (5, 7, 2)).astype(np.float32)
    positions = np.dstack(np.indices((5, 7), np.float32)[::-1]) + flow
    expected = ops.bilinear_sample(np.pad(image, ((9, 9), (9, 9), (0, 0)), "edge"), positions + 9)
    np.testing.assert_allclose(ops.bilinear_sample(image, positions, border="edge"), expected, atol=1e-5)
    np.testing.assert_allclose(ops.warp(image, flow, border="edge"), expected, atol=1e-5)
    with pytest.raises(InputError, match="Choose from: zeros, edge"):
        ops.warp(image, flow, border="wrap")


def test_splatting_is_the_transpose_of_sampling():
    rng = np.random.default_rng(0)
    values, flow = rng.integers(0, 256, (5, 7, 3), np.uint8), rng.uniform(-3, 3, (5, 7, 2)).astype(np.float32)
    positions = np.dstack(np.indices((5, 7), np.float32)[::-1]) + flow
    (expected,) = jax.vjp(lambda image: ops.bilinear_sample(image, positions), np.float32(values))[1](
        np.float32(values)
    )
    np.testing.assert_allclose(ops.splat(values, flow), expected, atol=1e-3)
