"""Muon (Jordan et al., 2024) for convolutions. It gives Optax's updates, with well under half of the arithmetic."""

import collections
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

_MOMENTUM, _STEPS = 0.9, 5
_COEFFICIENTS = 3.4445, -4.775, 2.0315  # Of the Newton-Schulz iteration.
_UPDATE_RMS = 0.2  # About Adam's, so that the two share a learning rate.

Matrices = Float[Array, "count rows columns"]


def muon(schedule: optax.Schedule, weight_decay: float) -> optax.GradientTransformation:
    """Kernels are orthogonalised as (inputs, outputs) matrices. All other arrays get Adam."""
    as_matrix = optax.contrib.MuonDimensionNumbers(reduction_axis=(0, 1, 2), output_axis=3)
    for_kernels = optax.chain(
        # With no steps, it is the momentum alone, and keeps the state that checkpoints hold.
        optax.contrib.scale_by_muon(
            ns_steps=0, beta=_MOMENTUM, weight_dimension_numbers=lambda tree: jax.tree.map(lambda _: as_matrix, tree)
        ),
        optax.stateless(lambda updates, _: _orthogonalised(updates)),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(schedule),
    )
    return optax.partition(
        {"muon": for_kernels, "adam": optax.adamw(schedule, weight_decay=0.0, nesterov=True)},
        lambda params: jax.tree.map(lambda leaf: "muon" if leaf.ndim == 4 else "adam", params),
    )


def _orthogonalised(updates: Any) -> Any:
    """Each has a norm of one. Those whose shorter sides agree iterate as one batch."""
    kernels, structure = jax.tree.flatten(updates)
    matrices = [kernel.reshape(-1, kernel.shape[3]) for kernel in kernels]
    by_side = collections.defaultdict(list)
    for index, matrix in enumerate(matrices):
        by_side[min(matrix.shape)].append(index)

    with jax.default_matmul_precision("highest"):  # A Gram matrix squares the range of the singular values.
        for indices in by_side.values():
            grams = [m.T @ m if len(m) >= m.shape[1] else m @ m.T for m in map(matrices.__getitem__, indices)]
            for index, factor in zip(indices, _inverse_roots(jnp.stack(grams)), strict=True):
                matrix = matrices[index]
                factor *= _UPDATE_RMS * math.sqrt(max(matrix.shape))
                update = matrix @ factor if len(matrix) >= matrix.shape[1] else factor @ matrix
                kernels[index] = update.reshape(kernels[index].shape)
    return jax.tree.unflatten(structure, kernels)


def _inverse_roots(grams: Matrices) -> Matrices:
    """Roughly. Each step multiplies X by a polynomial of XᵀX, so the steps need only those small, square matrices."""
    a, b, c = _COEFFICIENTS
    identity = jnp.eye(grams.shape[-1], dtype=grams.dtype)

    def step(_: int, carry: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        gram, product = carry
        factor = a * identity + b * gram + c * gram @ gram
        return factor @ gram @ factor, product @ factor

    return jax.lax.fori_loop(0, _STEPS, step, (grams, jnp.broadcast_to(identity, grams.shape)))[1]
