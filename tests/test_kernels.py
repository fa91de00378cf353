"""Each CPU kernel, and each gradient kernel, equals the plain function that defines it, at every vector width."""

import functools
import os
import pickle
import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from iofpl_jax import ops
from iofpl_jax.ops import convolution, filters, native, patches, pointwise, proposals, resizing, sampling
from iofpl_jax.ops.affine_fit import fit_to_neighbours
from iofpl_jax.ops.alignment import alignment_cues
from iofpl_jax.ops.convex import convex_upsample
from iofpl_jax.ops.cues import relative_cues
from iofpl_jax.ops.normalization import Normalization, batch_normalize, normalize
from tests import toys
from tests.test_cost_volume import needs_kernels, weighting

pytestmark = needs_kernels


def layer(image, kernel, bias=None, shortcut=None, stride=1, dilation=1):
    return convolution.layer(image / 4, kernel / 4, bias, shortcut, stride, dilation, 0.1)


def norm_of(vectors):
    return Normalization(*vectors[:3], 1 + vectors[3] ** 2)


def normalized_layer(image, kernel, vectors, shortcut):
    return convolution.normalized_layer(image / 4, kernel / 4, norm_of(vectors), shortcut, 1, 1, 0.1)


def batch_normalized(x, scale, bias, shortcut=None):
    output, mean, variance = batch_normalize(x + 3, scale, bias, shortcut, 0.0)
    return output if shortcut is None else output + mean * variance / 10


def cues(*names):
    return partial(relative_cues, names)


def neighbours(flow, traits, spacing=1):
    return fit_to_neighbours(flow / 2, traits / 4, spacing)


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
    "high_pass": (filters.high_pass, "2 H W 2"),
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
    "neighbours": (partial(neighbours, spacing=2), "2 3*H 9*W 2", "2 3*H 9*W 8"),
    "stereo neighbours": (neighbours, "2 6*H 5*W 1", "2 6*H 5*W 4"),
    "evidence": (proposals.proposal_evidence, "2 H W 21", "2 H W 21", "2 H W 2", "2 H W 3"),
    "stereo evidence": (proposals.proposal_evidence, "2 H W 5", "2 H W 5", "2 H W 1", "2 H W 2"),
    "taking proposals": (proposals.take_proposals, "2 H W 2", "2 H W 3", "2 H W 2"),
    "winograd": (layer, "2 7*H 3*W 17", "3 3 17 70", "70", "2 7*H 3*W 70"),
    "strided": (partial(layer, stride=2), "2 2*H 2*W 4", "4 4 4 24", "24"),
    "dilated": (partial(layer, dilation=2), "2 H W 4", "3 3 4 67", "67", "2 H W 67"),
    "dilated winograd": (partial(layer, dilation=3), "2 4*H 3*W 16", "3 3 16 9"),
    "wide winograd": (layer, "2 2*H 2*W 70", "3 3 70 45"),
    "normalized layer": (normalized_layer, "2 H W 4", "3 3 4 19", "4 19", "2 H W 19"),
    "normalize": (lambda x, vectors: normalize(x, norm_of(vectors), None, 0.1), "2 H W 19", "4 19"),
    "batch norm": (batch_normalized, "6 9*H 8*W 19", "19", "19"),
    "batch norm and its moments": (batch_normalized, "6 H W 5", "5", "5", "6 H W 5"),
    "sample": (sampling.sample, "2 H W 19", "2 3 20 2"),
    "splat": (sampling.splat_at, "2 H W 3", "2 H W 2"),
    "costs": (partial(ops.cost_volume, radius=7), "2 H 3*W 20", "2 H 3*W 20", "2 H 3*W 2"),
    "warped stereo costs": (partial(ops.cost_volume, mode="warp", distance="correlation"), *["2 H W 3"] * 2, "2 H W 1"),
    "depthwise": (convolution.upconvolve_depthwise, "2 H W 19", "4 4 19"),
    "doubling": (partial(convolution.doubling_layer, slope=0.0), "2 H W 3", "4 4 3 5", "5"),
}


def arguments(name, height, width):
    rng, sides = np.random.default_rng(0), {"H": height, "W": width}
    shapes = (
        [np.prod([int(sides.get(n, n)) for n in axis.split("*")]) for axis in text.split()] for text in CASES[name][1:]
    )
    return [np.asarray(rng.normal(0, 2, shape), np.float32) for shape in shapes]


# Their gradients unfold to the definitions, and so would be compared with themselves.
WITHOUT_GRADIENT_KERNEL = ("compress", "add_scaled", "join", "half pixels", "some cues", "evidence", "stereo evidence")
WITHOUT_GRADIENT_KERNEL += ("search", "finer search", "finer alignment", "stereo alignment", "alignment")


def program(name):
    def run(inputs, smallest):
        function = CASES[name][0]
        if name in WITHOUT_GRADIENT_KERNEL:
            return [function(*inputs), function(*smallest)], []
        output, pull_back = jax.vjp(function, *inputs)
        return [output, function(*smallest)], pull_back(weighting(output.shape))

    return jax.jit(run).lower(arguments(name, 5, 7), arguments(name, 1, 1))


@functools.cache
def defined(name):
    with ops.pure_jax():
        lowered = program(name)
    assert not kernels_in(lowered)
    return jax.device_get(lowered.compile()(arguments(name, 5, 7), arguments(name, 1, 1)))


def kernels_in(lowered):
    return set(re.findall(r"@iofpl_(\w+)", lowered.as_text()))


def assert_as_defined(name, expected):
    lowered = program(name)
    assert kernels_in(lowered)
    values, gradients = lowered.compile()(arguments(name, 5, 7), arguments(name, 1, 1))
    toys.assert_same(values, expected[0], atol=2e-4, rtol=1e-4, err_msg=name)
    for ours, theirs in zip(gradients, expected[1], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max(), err_msg=name)


@pytest.mark.parametrize("name", CASES)
def test_the_kernel_equals_its_definition(name):
    assert_as_defined(name, defined(name))


def test_every_kernel_has_a_case():
    assert set().union(*map(kernels_in, map(program, CASES))) == {*native.kernel_names()} - {"reserve"}


@pytest.mark.parametrize(("lanes", "described"), [(4, "128-bit"), (8, "AVX2")])
def test_narrower_vectors_agree(lanes, described):
    if not re.search("AVX" if lanes == 4 else "AVX-512", native.describe()):
        pytest.skip("this processor has nothing wider")
    script = f"""
import pickle, sys
from tests.test_kernels import assert_as_defined, native
assert "{described}" in native.describe()
for case in pickle.load(sys.stdin.buffer).items():
    assert_as_defined(*case)
"""
    expected = pickle.dumps({name: defined(name) for name in CASES})
    environment = os.environ | {"IOFPL_MAX_LANES": str(lanes)}
    subprocess.run([sys.executable, "-c", script], input=expected, env=environment, check=True)


@pytest.mark.parametrize("name", ["cues", "costs", "normalized layer", "neighbours", "convex", "batch norm", "search"])
def test_a_kernel_checks_the_shape_of_every_array(name, monkeypatch):
    calls, ffi_call = [], jax.ffi.ffi_call

    def noted(target, results, **options):
        def call(*inputs, **attributes):
            calls.append((target, results, [each.shape for each in inputs], attributes))
            return ffi_call(target, results, **options)(*inputs, **attributes)

        return call

    monkeypatch.setattr(jax.ffi, "ffi_call", noted)
    jax.jit(lambda *arrays: jax.vjp(CASES[name][0], *arrays)[1](CASES[name][0](*arrays))).lower(*arguments(name, 4, 6))
    assert calls
    for target, results, shapes, attributes in {call[0]: call for call in calls}.values():
        for index in range(len(shapes)):
            wrong = [np.zeros(np.add(shape, i == index), np.float32) for i, shape in enumerate(shapes)]
            with pytest.raises(
                (jax.errors.JaxRuntimeError, ValueError), match=f"do not suit the CPU kernel {target[6:]}"
            ):
                jax.block_until_ready(ffi_call(target, results)(*wrong, **attributes))


def test_a_failed_allocation_is_an_error():
    """The padding asks for more scratch memory than any address space has."""
    options = {"stride": 2**47, "dilation": 1, "padding": 2**45, "terms": 0, "slope": 1.0}
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="Out of memory in the CPU kernel convolve"):
        jax.block_until_ready(native.call("convolve", [(1, 1, 1, 1)], *jnp.ones((2, 1, 1, 1, 1)), **options))


@pytest.mark.parametrize("name", ["cues", "alignment", "search"])
def test_wild_flow_reads_as_outside_the_image(name):
    *others, flow = arguments(name, 5, 7)
    far = flow.copy()
    flow[0, 1, :6, 0] = flow[1, 2, :6, 1] = np.nan, np.inf, -np.inf, 3e38, -(2.0**31), 2.0**31
    far[0, 1, :6, 0] = far[1, 2, :6, 1] = 1000
    functions = {  # The other cues hold the flow's own values.
        "cues": lambda field: relative_cues(("density", "out_of_image"), field, field),
        "alignment": partial(CASES["alignment"][0], *map(jnp.asarray, others)),
        "search": lambda field: patches.search_patches(*map(jnp.asarray, others), field)[..., 2],
    }
    with native.required():
        toys.assert_same(*map(jax.jit(functions[name]), (flow, far)))


def test_extreme_logits_give_the_same_vectors():
    (logits,) = arguments("d2v", 5, 7)
    logits[0], logits[1, 0], logits[1, 1, :, :40], logits[1, 2] = 1e4 * logits[0], 0, -np.inf, np.nan
    with ops.pure_jax():
        expected = CASES["d2v"][0](jnp.asarray(logits))
    toys.assert_same(CASES["d2v"][0](jnp.asarray(logits)), expected, atol=2e-4)


def test_later_values_lie_in_the_memory_that_was_advised():
    def work(x, scratch_bytes):
        x = pointwise.with_huge_pages(x, scratch_bytes)
        return x.sort(2).sort(3).sum()

    x, large = np.eye(512, dtype=np.float32)[None, None], 2**24
    programs = [jax.jit(partial(work, scratch_bytes=size)).lower(x).compile() for size in (4, large)]
    needed, advised = (program.memory_analysis().temp_size_in_bytes for program in programs)
    assert large <= advised < large + needed / 2
    assert programs[1](x) == 512
