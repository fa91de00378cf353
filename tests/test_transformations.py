"""Every JAX transformation works on the operators, the models and `estimator.flow`, with no switch."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec

from iofpl_jax import models, ops
from iofpl_jax.data.pipeline import Batch
from iofpl_jax.inference import Estimator
from iofpl_jax.ops.convolution import layer
from iofpl_jax.ops.normalization import batch_normalize
from iofpl_jax.training.objective import training_loss
from tests import toys

RNG = np.random.default_rng(0)
IMAGES, FLOW = (jnp.float32(RNG.normal(size=(2, 4, 5, channels))) for channels in (3, 2))
KERNEL, ONE = jnp.float32(RNG.normal(size=(3, 3, 3, 3))), jnp.ones(3)
FRAMES = jnp.float32(RNG.random((2, 3, 16, 16, 3)))


def operators(gains, images=IMAGES):
    """A chain with and without gradient kernels, with several results, and with a form for accelerators."""
    features = batch_normalize(layer(gains[0] * images, KERNEL, slope=0.1), ONE, gains[1] * ONE, None, 1.0)[0]
    costs = ops.cost_volume(features, images, gains[1] * FLOW, radius=1, distance="correlation")
    return jnp.sin(ops.pointwise.compress(ops.warp(images, ops.density_to_vector(costs, radius=1)), 2.0)).sum()


TRANSFORMATIONS = {
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (x,)),
    "hessian": jax.hessian,
    "grad of grad": lambda f: jax.grad(lambda x: jax.grad(f)(x) @ x),
    "grad of jvp": lambda f: jax.grad(lambda x: jax.jvp(f, (x,), (x,))[1]),
    "vmap of grad": lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([x, x / 2])),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(jax.checkpoint(f), 1)(jnp.stack([x, x / 2], 1)).sum()),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformed_operators_equal_the_plain_ones(name):
    transformed, gains = jax.jit(TRANSFORMATIONS[name](operators)), jnp.array([0.7, 0.9])
    with ops.pure_jax():
        expected = transformed(gains)
    assert all(np.abs(leaf).max() > 0.01 for leaf in jax.tree.leaves(expected))
    toys.assert_same(transformed(gains), expected, atol=2e-3, rtol=2e-3)


def test_a_linear_operator_can_be_transposed_and_runs_without_jit():
    convolve = partial(layer, kernel=KERNEL)
    with jax.disable_jit():
        expected = jax.vjp(convolve, IMAGES)[1](IMAGES)
    toys.assert_same(jax.linear_transpose(convolve, IMAGES)(IMAGES), expected, atol=1e-5)


def test_a_gradient_passes_through_shard_map():
    mesh = jax.sharding.Mesh(jax.devices()[:2], "pairs")
    sharded = jax.shard_map(
        layer, mesh=mesh, in_specs=(PartitionSpec("pairs"), PartitionSpec()), out_specs=PartitionSpec("pairs")
    )
    gradients = (
        jax.jit(jax.grad(lambda kernel, f=f: jnp.sin(f(IMAGES, kernel)).sum()))(KERNEL) for f in (sharded, layer)
    )
    toys.assert_same(*gradients, atol=1e-4)


def small_estimator():
    parts = {"learned_upsampling": True, "refiner_width": 4, "fill_width": 4, "relative_flow": True, "levels": 1}
    config = toys.model(batch_norm=False, align_corners=False, radius=1, **parts)
    return Estimator(config, toys.weights(config).variables)


@toys.SLOW
def test_the_flows_forward_and_reverse_mode_agree_to_second_order():
    estimator, direction = small_estimator(), FRAMES[0, 1] - 0.5

    def along(step):
        return jnp.sin(estimator.flow(FRAMES[0, 0] + step * direction, FRAMES[1, 0])).sum()

    def forward(function):
        return lambda step: jax.jvp(function, (step,), (1.0,))

    slope, curvature = jax.jit(forward(jax.grad(jax.checkpoint(along))))(0.0)
    assert abs(slope) > 0.01 and abs(curvature) > 0.01
    toys.assert_same(jax.jit(forward(lambda step: forward(along)(step)[1]))(0.0), (slope, curvature), rtol=2e-3)


@pytest.mark.parametrize("name", ["small", "the paper's"])
def test_the_flow_is_exported_for_any_batch(name):
    estimator = small_estimator() if name == "small" else Estimator(toys.model(), toys.weights(toys.model()).variables)
    frames = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 16, 16, 3"), np.float32)
    exported = jax.export.export(jax.jit(estimator.flow))(frames, frames)
    assert "@iofpl" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(*FRAMES), estimator.flow(*FRAMES), atol=1e-3)


@pytest.mark.parametrize("platforms", [["cpu"], ["cpu", "cuda"]])
def test_an_export_of_fixed_size_needs_no_kernels(platforms):
    function = jax.jit(jax.grad(lambda images: jnp.sin(ops.cost_volume(layer(images, KERNEL), images, FLOW, 1)).sum()))
    expected, exported = function(IMAGES), jax.export.export(function, platforms=platforms)(IMAGES)
    assert "@iofpl" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(IMAGES), expected, atol=1e-4)


def test_a_hessian_vector_product_of_the_training_loss_equals_finite_differences():
    """With one level: between two, the loss's stopped targets make its gradient another than its derivative."""
    config = toys.run_config(model__dtype="float64", model__levels=1, model__radius=1)
    with jax.enable_x64():
        variables, other = (jax.tree.map(jnp.float64, toys.weights(config.model, seed).variables) for seed in (0, 1))
        params, direction = variables["params"], other["params"]
        batch = Batch(*jnp.float64(255 * FRAMES), RNG.normal(0, 2, (3, 16, 16, 2)), np.ones((3, 16, 16), bool))

        def loss(params):
            return training_loss(params, variables["batch_stats"], batch, config=config, sparse=False)[0]

        with_product = jax.jit(lambda params: jax.jvp(jax.grad(loss), (params,), (direction,)))
        after, before = (with_product(optax.tree.add_scale(params, step, direction))[0] for step in (1e-7, -1e-7))
        product = with_product(params)[1]
        error = optax.tree.add_scale(product, -1 / 2e-7, optax.tree.sub(after, before))
        assert optax.tree.norm(error) < 1e-6 * optax.tree.norm(product)


def test_initialize_draws_what_flax_would():
    config, key = toys.model(batch_norm=False, levels=1), jax.random.key(3)
    toys.assert_same(
        models.initialize(config, key), jax.jit(models.initialize, static_argnums=0)(config, key), rtol=1e-5
    )
    for ours, theirs in (
        (models.initializers.he_normal, jax.nn.initializers.he_normal()),
        (models.initializers.normal(0.02), jax.nn.initializers.normal(0.02)),
    ):
        np.testing.assert_allclose(ours(key, (3, 3, 5, 7)), theirs(key, (3, 3, 5, 7)), rtol=1e-6)
