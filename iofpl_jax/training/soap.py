"""SOAP (Vyas et al., 2024): Adam, in the eigenbases of each kernel's gradient covariances. Optax does not have it.

A 3×3 kernel has far more inputs than outputs, and they are strongly correlated. Muon whitens the outputs alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

_MOMENTUM, _MEMORY, _EPSILON = 0.9, 0.99, 1e-12
_REFRESH_EVERY = 20
_WIDEST = 2048  # A wider side keeps its axes, since its basis would cost more than the step.

Matrix = Float[Array, "inputs outputs"]
Square = Float[Array, "side side"]


class Side(NamedTuple):
    covariance: Square
    basis: Square


class Moments(NamedTuple):
    """Of one array's gradient, as a matrix."""

    mean: Matrix
    squares: Matrix
    """In the sides' bases."""
    sides: tuple[Side | None, Side | None]


class SoapState(NamedTuple):
    steps: Array
    moments: Any


def soap(schedule: optax.Schedule, weight_decay: float) -> optax.GradientTransformation:
    return optax.chain(
        optax.GradientTransformation(_start, _update),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(schedule),
    )


def _start(params: Any) -> SoapState:
    def moments(array: Array) -> Moments:
        zeros = jnp.zeros_like(_as_matrix(array))
        inputs, outputs = (
            Side(jnp.zeros((size, size), array.dtype), jnp.eye(size, dtype=array.dtype))
            if array.ndim > 1 and size <= _WIDEST
            else None
            for size in zeros.shape
        )
        return Moments(zeros, zeros, (inputs, outputs))

    return SoapState(jnp.zeros((), jnp.int32), jax.tree.map(moments, params))


def _update(updates: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
    steps = state.steps + 1

    def each(function: Any, moments: Any) -> Any:
        return jax.tree.map(function, updates, moments)

    def direction(gradient: Array, moments: Moments) -> Array:
        mean = _turned(moments.mean, moments) / (1 - _MOMENTUM**steps)
        ratio = mean / (jnp.sqrt(moments.squares / (1 - _MEMORY**steps)) + _EPSILON)
        # Just after a basis has turned, a square may belong to another direction.
        return _turned(ratio.clip(-1, 1), moments, back=True).reshape(gradient.shape)

    with jax.default_matmul_precision("highest"):
        moments = each(_accumulated, state.moments)
        is_due = (steps % _REFRESH_EVERY == 0) | (steps & (steps - 1) == 0)  # And at the powers of two.
        refreshed = jax.lax.cond(is_due, lambda: each(lambda _, old: _refreshed(old), moments), lambda: moments)
        return each(direction, moments), SoapState(steps, refreshed)


def _as_matrix(array: Array) -> Matrix:
    return array.reshape(-1, array.shape[-1] if array.ndim else 1)


def _turned(matrix: Matrix, moments: Moments, back: bool = False) -> Matrix:
    inputs, outputs = moments.sides
    if inputs:
        matrix = (inputs.basis if back else inputs.basis.T) @ matrix
    return matrix @ (outputs.basis.T if back else outputs.basis) if outputs else matrix


def _accumulated(gradient: Array, old: Moments) -> Moments:
    gradient = _as_matrix(gradient)
    inputs, outputs = (
        side and side._replace(covariance=_MEMORY * side.covariance + (1 - _MEMORY) * rows @ rows.T)
        for side, rows in zip(old.sides, (gradient, gradient.T), strict=True)
    )
    squares = _MEMORY * old.squares + (1 - _MEMORY) * jnp.square(_turned(gradient, old))
    return Moments(_MOMENTUM * old.mean + (1 - _MOMENTUM) * gradient, squares, (inputs, outputs))


def _refreshed(old: Moments) -> Moments:
    """One step of orthogonal iteration, with the strongest directions first."""
    squares, sides = old.squares, [*old.sides]
    for axis, side in enumerate(sides):
        if side:
            images = side.covariance @ side.basis
            order = jnp.argsort(-(side.basis * images).sum(0))
            squares, sides[axis] = squares.take(order, axis), side._replace(basis=jnp.linalg.qr(images[:, order])[0])
    return Moments(old.mean, squares, (sides[0], sides[1]))
