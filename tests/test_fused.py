"""Each fused CPU kernel equals the pure function that it stands in for."""

from functools import partial

import jax
import numpy as np
import pytest

from iofpl_jax import ops
from iofpl_jax.models.parts.motion import relative_cues
from iofpl_jax.ops import convolution, filters, offers, patches, pointwise, resizing
from iofpl_jax.ops.affine_fit import fit_to_held_peers, fit_to_peers
from iofpl_jax.ops.alignment import alignment_cues
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.native import fused
from iofpl_jax.ops.native.huge_pages import with_huge_pages
from tests import toys
from tests.test_cost_volume import needs_kernels

pytestmark = needs_kernels


def layer(image, kernel, bias, shortcut=None, stride=1, dilation=1):
    return convolution.layer(image / 4, kernel / 4, bias, shortcut, stride=stride, dilation=dilation, slope=0.1)


def cues(*names):
    return partial(relative_cues, names)


def peers(flow, traits, spacing=1):
    return fit_to_peers(flow / 2, traits / 4, spacing)


def held_peers(flow, traits, spacing=2):
    return fit_to_held_peers(flow / 2, traits / 4, spacing)[..., :-1]


# Each function, with its arguments' shapes. H and W stand for a grid of cells.
CASES = {
    "activate": (partial(pointwise.activate, slope=0.1), "2 H W 5"),
    "compress": (lambda x: pointwise.compress(x**5, 4.0), "2 H W 5"),
    "add_scaled": (pointwise.add_scaled, "2 H W 5", "", "2 H W 5"),
    "unit_length": (pointwise.unit_length, "2 H W 21"),
    "centre": (pointwise.centre, "2 H W 25"),
    "join": (lambda *maps: pointwise.join([*maps]), "2 H W 3", "2 H W 9", "2 H W 1"),
    "halve": (filters.halve, "2 2*H 2*W 3"),
    "smooth": (filters.smooth, "2 H W 3"),
    "half pixels": (filters.with_half_pixels, "2 H W 1"),
    "relief": (filters.relief, "2 H W 2"),
    "local_contrast": (filters.local_contrast, "2 14*H W 3"),
    "average_pool": (partial(resizing.average_pool, factor=4), "2 4*H 4*W 3"),
    "d2v": (partial(ops.density_to_vector, radius=4), "2 H W 81"),
    "stereo d2v": (partial(ops.density_to_vector, radius=1), "2 H W 3"),
    "convex": (convex_upsample, "2 H W 2", "2 H W 144"),
    "stereo convex": (convex_upsample, "2 H W 1", "2 H W 36"),
    "cues": (cues("forward_backward", "reverse", "density", "out_of_image"), "2 H W 2", "2 H W 2"),
    "some cues": (cues("reverse", "out_of_image"), "2 H W 2", "2 H W 2"),
    "alignment": (partial(alignment_cues, cell=4), "2 4*H 4*W 1", "2 4*H 4*W 1", "2 4*H 4*W 2"),
    "finer alignment": (partial(alignment_cues, cell=2), "2 2*H 2*W 1", "2 4*H 4*W 1", "2 2*H 2*W 2"),
    "stereo alignment": (partial(alignment_cues, cell=2), *["2 2*H 2*W 1"] * 3),
    "search": (patches.search_patches, "2 4*H 4*W 1", "2 4*H 4*W 1", "2 H W 2"),
    "finer search": (patches.search_patches, "2 2*H 2*W 1", "2 2*H 2*W 1", "2 H W 2"),
    "peers": (partial(peers, spacing=2), "2 3*H 2*W 2", "2 3*H 2*W 8"),
    "stereo peers": (peers, "2 6*H 5*W 1", "2 6*H 5*W 4"),
    "held peers": (held_peers, "2 3*H 9*W 2", "2 3*H 9*W 8"),
    "held stereo peers": (partial(held_peers, spacing=1), "2 H W 1", "2 H W 4"),
    "evidence": (offers.offer_evidence, "2 H W 21", "2 H W 21", "2 H W 2", "2 H W 3"),
    "stereo evidence": (offers.offer_evidence, "2 H W 5", "2 H W 5", "2 H W 1", "2 H W 2"),
    "taking offers": (offers.take_offers, "2 H W 2", "2 H W 3", "2 H W 2"),
    "winograd": (layer, "2 3*H 3*W 17", "3 3 17 70", "70", "2 3*H 3*W 70"),
    "strided": (partial(layer, stride=2), "2 2*H 2*W 4", "4 4 4 24", "24"),
    "dilated": (partial(layer, dilation=2), "2 H W 4", "3 3 4 67", "67", "2 H W 67"),
    "doubling": (partial(convolution.doubling_layer, slope=0.0), "2 H W 3", "4 4 3 5", "5"),
}


def arguments(name, height, width):
    rng, sides = np.random.default_rng(0), {"H": height, "W": width}
    shapes = (
        [np.prod([int(sides.get(n, n)) for n in axis.split("*")]) for axis in text.split()] for text in CASES[name][1:]
    )
    return [np.asarray(rng.normal(0, 2, shape), np.float32) for shape in shapes]


def assert_equal_forms(name, *inputs):
    ops.native.require()
    function = jax.jit(lambda inputs: [CASES[name][0](*arrays) for arrays in inputs])
    with ops.pure_jax():
        expected = function(inputs)
    with fused.fusing():
        assert "iofpl_" in str(function.trace(inputs).jaxpr)
        toys.assert_same(function(inputs), expected, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_kernel_equals_its_definition(name):
    assert_equal_forms(name, arguments(name, 5, 7), arguments(name, 1, 1))


@pytest.mark.parametrize("name", ["cues", "alignment", "search"])
def test_wild_flow_reads_as_outside_the_image(name):
    *others, flow = arguments(name, 5, 7)
    far = flow.copy()
    flow[0, 1, :6, 0] = flow[1, 2, :6, 1] = np.nan, np.inf, -np.inf, 3e38, -(2.0**31), 2.0**31
    far[0, 1, :6, 0] = far[1, 2, :6, 1] = 1000
    functions = {  # The other cues hold the flow's own values.
        "cues": lambda field: relative_cues(("density", "out_of_image"), field, field),
        "alignment": partial(CASES["alignment"][0], *map(jax.numpy.asarray, others)),
        "search": lambda field: patches.search_patches(*map(jax.numpy.asarray, others), field)[..., 2],
    }
    ops.native.require()
    with fused.fusing():
        toys.assert_same(*map(jax.jit(functions[name]), (flow, far)))


def test_extreme_logits_give_the_same_vectors():
    (logits,) = arguments("d2v", 5, 7)
    logits[0], logits[1, 0], logits[1, 1, :, :40], logits[1, 2] = 1e4 * logits[0], 0, -np.inf, np.nan
    assert_equal_forms("d2v", [logits])


@pytest.mark.parametrize(
    "name",
    [
        "convex",
        "stereo convex",
        "winograd",
        "strided",
        "dilated",
        "relief",
        "alignment",
        "held peers",
        "held stereo peers",
    ],
)
def test_gradients_equal_the_pure_forms(name):
    inputs = arguments(name, 5, 7)
    gradients = jax.jit(jax.grad(lambda inputs: jax.numpy.sin(CASES[name][0](*inputs)).sum()))
    with ops.pure_jax():
        expected = gradients(inputs)
    for ours, theirs in zip(gradients(inputs), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())


def test_training_uses_a_kernel_without_a_gradient_only_on_constants():
    def program(function):
        return jax.jit(jax.grad(function)).lower(*arguments("relief", 5, 7)).as_text()

    assert "iofpl_relief" in program(lambda flow: (flow * filters.relief(jax.lax.stop_gradient(flow))).sum())
    assert "iofpl_relief" not in program(lambda flow: (flow * filters.relief(flow)).sum())


def test_later_values_lie_in_the_memory_that_was_advised():
    def work(x, scratch_bytes):
        x = with_huge_pages(x, scratch_bytes)
        return x.sort(0).sort(1).sum()

    x, large = np.eye(512, dtype=np.float32), 2**24
    programs = [jax.jit(partial(work, scratch_bytes=size)).lower(x).compile() for size in (4, large)]
    needed, advised = (program.memory_analysis().temp_size_in_bytes for program in programs)
    assert large <= advised < large + needed / 2
    assert programs[1](x) == 512
