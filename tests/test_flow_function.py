"""`estimator.flow` as a JAX function, and `result.warp`."""

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import iofpl_jax
from iofpl_jax import InputError, ops
from iofpl_jax.inference import Estimator, Result, prediction
from iofpl_jax.models.config import NO_CUES
from tests import toys

FRAMES = np.random.default_rng(0).integers(0, 256, (2, 2, 3, 13, 18, 3), np.uint8)
PHOTO = np.float32(skimage.data.astronaut()[60:180, 160:290] / 255)
SMALL_MODEL = {"encoder": "shared", "shared_levels": True, "batch_norm": False, "align_corners": False}


@pytest.fixture(scope="module")
def shipped():
    return iofpl_jax.load()


def toy(**changes):
    return Estimator(toys.model(**changes), toys.weights(toys.model(**changes)).variables)


@pytest.mark.parametrize("changes", [SMALL_MODEL, {"task": "stereo", "bidirectional": False, "cues": NO_CUES}])
def test_flow_equals_the_call_with_any_leading_axes_and_under_jit_and_vmap(changes):
    estimator = toy(**changes)
    expected = np.array([[estimator(*pair).flow for pair in zip(*row, strict=True)] for row in FRAMES.swapaxes(0, 1)])
    assert np.abs(expected).mean() > 0.1
    np.testing.assert_array_equal(estimator.flow(*FRAMES[:, 1, 2]), expected[1, 2])
    np.testing.assert_allclose(estimator.flow(*FRAMES), expected, atol=1e-4)
    np.testing.assert_allclose(jax.jit(jax.vmap(estimator.flow))(*FRAMES / 255), expected, atol=1e-4)


def test_flow_is_computed_where_the_frames_are():
    device = jax.devices()[2]
    assert toy(**SMALL_MODEL).flow(*jax.device_put(FRAMES[:, 0, 0], device)).devices() == {device}


@pytest.mark.parametrize(("name", "step"), [("shipped", 1e-5), ("pwc", 1e-4)])
def test_the_gradient_is_the_true_one_although_training_stops_it(name, step, shipped):
    estimator = shipped if name == "shipped" else toy(family="pwc", bidirectional=False, cues=NO_CUES)
    assert estimator.config.stop_gradient
    frames, rng = jnp.stack([PHOTO[27:91, 35:99], PHOTO[25:89, 32:96]]), np.random.default_rng(1)
    weighting, directions = rng.normal(size=(64, 64, 2)), np.float32(rng.normal(size=(15, *frames.shape)))
    # Each direction starts from a point of its own, since any one point may lie on a tie between two windows.
    points = frames + np.float32(rng.normal(0, 0.003, directions.shape))
    gradient = jax.jit(jax.grad(lambda frames: (estimator.flow(*frames) * weighting).sum()))
    cases = [*zip(points, directions, strict=True)]
    changes = [estimator.flow(*point + step * d) - estimator.flow(*point - step * d) for point, d in cases]
    derivatives = np.array([(gradient(point) * d).sum() for point, d in cases])
    slopes = np.tensordot(changes, weighting, 3) / (2 * step)
    # The median, since a step may cross a kink, or tip the choice of a window.
    assert np.median(np.abs(derivatives - slopes)) < 0.1 * np.median(np.abs(slopes))


def test_descending_through_the_flow_aligns_two_real_frames(shipped):
    """The second frame is a window on a photograph, and its position is learned until nothing moves."""
    photo, grid = jnp.asarray(PHOTO), np.dstack(np.meshgrid(np.arange(64.0), np.arange(64.0)))

    def motion(corner):
        frames = jnp.stack([photo[27:91, 35:99], ops.bilinear_sample(photo, grid + corner)])
        return jnp.square(shipped.flow(*frames)).sum(-1).mean()

    corner = jnp.array([30.3, 30.4])
    for _ in range(15):
        corner -= 0.2 * jax.grad(motion)(corner)
    np.testing.assert_allclose(corner, (35, 27), atol=0.1)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_tracing_the_call_points_to_flow(transform):
    with pytest.raises(InputError, match=r"estimator\.flow"):
        transform(lambda frame: toy()(frame, frame).flow.sum())(FRAMES[0, 0] / 255)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (FRAMES[0, 0], FRAMES[1], "must be equal"),
        (FRAMES[0, ..., :2], FRAMES[1, ..., :2], r"\(\.\.\., height, width, 3\)"),
        (FRAMES[0].astype(int), FRAMES[1], "range is unclear"),
        ("a.png", "b.png", "call the estimator itself"),
    ],
)
def test_flow_names_what_is_wrong_with_its_frames(first, second, message):
    with pytest.raises(InputError, match=message):
        toy().flow(first, second)


def result_of(flow):
    return Result(np.float32(flow), None, "flow", None)


@given(st.integers(0, 10**6), st.sampled_from([np.uint8, np.uint16, np.float32]), st.sampled_from([(), (2,), (4,)]))
def test_warp_is_opencvs_remap(seed, dtype, channels):
    rng = np.random.default_rng(seed)
    frame = rng.uniform(0, 255, (9, 11, *channels)).astype(dtype)
    flow = np.float32(rng.integers(-96, 96, (9, 11, 2)) / 32)  # OpenCV may round positions to 1/32.
    x, y = np.float32(np.indices((9, 11))[::-1]) + flow.transpose(2, 0, 1)
    warped = result_of(flow).warp(frame)
    assert warped.dtype == dtype and warped.shape == frame.shape
    inside = (x >= 0) & (x <= 10) & (y >= 0) & (y <= 8)
    expected = cv2.remap(np.float32(frame), x, y, cv2.INTER_LINEAR)
    np.testing.assert_allclose(warped[inside], expected[inside], atol=1e-3 if dtype == np.float32 else 0.501)
    assert not warped[(x < -1) | (y > 9)].any()


def test_masks_and_label_maps_take_the_nearest_pixel():
    result, labels = result_of(np.full((2, 4, 2), (0.7, 0))), np.array([[0, 200, 10, 70]] * 2)
    moved = np.array([[200, 10, 70, 0]] * 2)
    np.testing.assert_array_equal(result.warp(labels * 2**40), moved * 2**40, strict=True)
    np.testing.assert_array_equal(result.warp(labels > 50), moved > 50, strict=True)
    np.testing.assert_array_equal(result.warp(np.uint8(labels), nearest=True), np.uint8(moved), strict=True)
    np.testing.assert_array_equal(result.warp(Image.fromarray(np.uint8(labels)).convert("P")), moved)
    with pytest.raises(InputError, match=r"shape \(2, 4\)"):
        result.warp(labels.T)


@pytest.mark.parametrize("axes", [("pairs",), ("pairs", "rows")])
def test_a_batch_sharded_over_explicit_axes_keeps_its_sharding(axes):
    weights, mesh = toys.weights(toys.model()), jax.make_mesh((2, 2), ("pairs", "rows"))
    estimator = Estimator(weights.config, weights.variables)
    first, second = np.random.default_rng(0).random((2, 2, 18, 24, 3), np.float32)
    sharded = jax.device_put(first, jax.NamedSharding(mesh, jax.P(*axes)))
    flow = jax.jit(estimator.flow)(sharded, second)
    assert flow.sharding.is_equivalent_to(sharded.sharding, 4)
    np.testing.assert_allclose(flow, estimator.flow(first, second), atol=1e-4)

    def length(frames):
        return jnp.square(estimator.flow(frames, second)).sum()

    with jax.set_mesh(mesh):
        gradient = jax.jit(jax.grad(length))(sharded)
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(length))(first), rtol=1e-3, atol=1e-3)


def test_a_sharded_batch_is_traced_once(monkeypatch):
    weights, predict, calls = toys.weights(toys.model(radius=1)), prediction.predict, []
    monkeypatch.setattr(prediction, "predict", lambda *arguments: calls.append(1) or predict(*arguments))
    estimator, mesh = Estimator(weights.config, weights.variables), jax.make_mesh((4,), ("pairs",))
    for frames in np.random.default_rng(0).random((2, 2, 4, 16, 16, 3), np.float32):
        sharded = (jax.device_put(each, jax.NamedSharding(mesh, jax.P("pairs"))) for each in frames)
        assert np.isfinite(estimator.flow(*sharded)).all()
    assert len(calls) == 1
