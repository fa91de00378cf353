"""Gradients for the fused kernels that repay them in training."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from iofpl_jax.ops import native
from iofpl_jax.ops.native import convolution, fused
from iofpl_jax.ops.native.fused import Map, Output
from iofpl_jax.ops.resizing import neighbourhoods


@partial(jax.custom_vjp, nondiff_argnums=(4, 5, 6))
def layer(
    image: Map, kernel: Array, bias: Array, shortcut: Output | None, stride: int, dilation: int, slope: float
) -> Output:
    return fused.layer(image, kernel, bias, shortcut, stride=stride, dilation=dilation, slope=slope)


def _layer_forward(
    image: Map, kernel: Array, bias: Array, shortcut: Output | None, stride: int, dilation: int, slope: float
) -> tuple[Output, tuple]:
    output = layer(image, kernel, bias, shortcut, stride, dilation, slope)
    return output, (image, kernel, shortcut, output)


def _layer_backward(stride: int, dilation: int, slope: float, kept: tuple, cotangent: Output) -> tuple:
    image, kernel, shortcut, output = kept
    if slope != 1:  # The output has the sign that the activation saw.
        cotangent = jnp.where(output >= 0 if slope else output > 0, cotangent, slope * cotangent)
    gradients = convolution.backward(stride, dilation, dilation * (len(kernel) - 1) // 2, (image, kernel), cotangent)
    return *gradients, cotangent.sum((0, 1, 2)), None if shortcut is None else cotangent


layer.defvjp(_layer_forward, _layer_backward)


@jax.custom_vjp
def convex_upsample(flow: Map, logits: Array) -> Output:
    return fused.convex_upsample(flow, logits)


def _convex_backward(inputs: tuple[Map, Array], cotangent: Output) -> tuple[Map, Array]:
    flow, logits = inputs
    shape = (*flow.shape[:3], logits.shape[3] + 9 * flow.shape[3])
    (both,) = native.call("iofpl_convex_gradients", [shape], flow, logits, cotangent)
    d_logits, d_neighbours = jnp.split(both, [logits.shape[3]], axis=-1)
    return jax.vjp(neighbourhoods, flow)[1](jnp.split(d_neighbours, 9, axis=-1))[0], d_logits


convex_upsample.defvjp(lambda *inputs: (convex_upsample(*inputs), inputs), _convex_backward)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def fit_to_peers(flow: Map, traits: Array, spacing: int) -> Output:
    """Only the fit's value passes a gradient, and only to the traits."""
    return fused.fit_to_peers(flow, traits, spacing)


def _peers_backward(spacing: int, inputs: tuple[Map, Array], cotangent: Output) -> tuple[None, Array]:
    return None, native.call("iofpl_peer_gradients", [inputs[1].shape], *inputs, cotangent, spacing=spacing)[0]


fit_to_peers.defvjp(
    lambda flow, traits, spacing: (fit_to_peers(flow, traits, spacing), (flow, traits)), _peers_backward
)
