"""`data.showings`: batches that come again, mirrored."""

import itertools

import jax
import numpy as np
import pytest

from iofpl_jax import InputError, ops
from iofpl_jax.data.echoes import mirrored
from iofpl_jax.data.pipeline import Batch
from iofpl_jax.training import batches, feeding, load_config
from iofpl_jax.training.config_files import typed
from iofpl_jax.training.plan import make_plan

FLIPS = {"data.augment.flip_horizontal": True, "data.augment.flip_vertical": True}


def config_with(showings):
    return load_config("hd3_study", FLIPS | {"data.showings": showings, "train.batch_size": 4, "data.threads": 1})


@pytest.mark.parametrize("signs", [(-1, 1), (1, -1), (-1, -1)])
def test_mirrored_flow_still_joins_the_mirrored_frames(signs):
    rng = np.random.default_rng(0)
    second, flow = rng.random((1, 6, 9, 3), np.float32), rng.uniform(-2, 2, (1, 6, 9, 2)).astype(np.float32)
    first = np.asarray(ops.warp(second, flow))
    batch = mirrored(Batch(first, second, flow, first[..., 0] > 0.5, backward=-flow), signs)
    assert not np.allclose(batch.frame1, first)
    np.testing.assert_allclose(ops.warp(batch.frame2, batch.flow), batch.frame1, atol=1e-5)
    np.testing.assert_array_equal(batch.valid, batch.frame1[..., 0] > 0.5)
    np.testing.assert_array_equal(batch.backward, -batch.flow)


def test_a_batch_comes_in_every_mirroring_and_never_twice_in_a_row():
    frames = [batch.frame1 for batch in itertools.islice(batches(config_with(4)), 104)]
    again = [frame for frame in frames if frame.sum() == frames[0].sum()]
    expected = frames[0], frames[0][:, ::-1], frames[0][:, :, ::-1], frames[0][:, ::-1, ::-1]
    assert sorted(map(np.ndarray.tobytes, again)) == sorted(map(np.ndarray.tobytes, expected))
    assert all(one.sum() != other.sum() for one, other in itertools.pairwise(frames))


def test_a_resumed_run_gets_the_same_batches_on_its_devices():
    config = typed(config_with(3))
    whole = [*itertools.islice(batches(config), 8)]
    resumed = itertools.islice(feeding.batches(config, make_plan(config), start=4 * 4), 4)
    for found, expected in zip(resumed, whole[4:], strict=True):
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a.reshape(b.shape), b), found, expected)


def test_mirroring_must_be_allowed():
    with pytest.raises(InputError, match="flip_vertical"):
        typed(load_config("stereo", {"data.showings": 2}))
