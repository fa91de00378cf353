"""SOAP (Vyas et al., 2024): Adam, in the eigenbases of each kernel's gradient covariances. Optax does not have it.

A 3×3 kernel has far more inputs than outputs, and they are strongly correlated. Muon whitens the outputs alone.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

_MOMENTUM, _MEMORY, _EPSILON = 0.9, 0.99, 1e-12
_REFRESH_EVERY = 20
_WIDEST = 2048  # A wider side keeps its axes, since its basis would cost more than the step.

Tensor = Float[Array, "*sides"]
Square = Float[Array, "side side"]


class Side(NamedTuple):
    covariance: Square
    basis: Square


class Moments(NamedTuple):
    """Of one array's gradient, with one axis for each side."""

    mean: Tensor
    squares: Tensor
    """In the sides' bases."""
    sides: tuple[Side | None, ...]


class SoapState(NamedTuple):
    steps: Array
    moments: Any


def soap(schedule: optax.Schedule, weight_decay: float, *, factored: bool = False) -> optax.GradientTransformation:
    """A kernel's sides are its inputs and its outputs. `factored` splits the inputs into taps and channels."""
    return optax.chain(
        optax.GradientTransformation(partial(_start, factored=factored), _update),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(schedule),
    )


def _start(params: Any, factored: bool) -> SoapState:
    def moments(array: Array) -> Moments:
        last = array.shape[2:] if factored and array.ndim == 4 and len(array) > 1 else array.shape[-1:] or (1,)
        zeros = jnp.zeros_like(array).reshape(-1, *last)
        sides = (
            Side(jnp.zeros((size, size), array.dtype), jnp.eye(size, dtype=array.dtype))
            if array.ndim > 1 and size <= _WIDEST
            else None
            for size in zeros.shape
        )
        return Moments(zeros, zeros, tuple(sides))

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


def _turned(tensor: Tensor, moments: Moments, back: bool = False) -> Tensor:
    for side in moments.sides:  # Each product moves the first axis to the end.
        rows = tensor.reshape(len(tensor), -1).T
        tensor = (rows @ (side.basis.T if back else side.basis) if side else rows).reshape(*tensor.shape[1:], -1)
    return tensor


def _accumulated(gradient: Array, old: Moments) -> Moments:
    gradient = gradient.reshape(old.mean.shape)

    def updated(axis: int, side: Side) -> Side:
        rows = jnp.moveaxis(gradient, axis, 0).reshape(len(side.basis), -1)
        return side._replace(covariance=_MEMORY * side.covariance + (1 - _MEMORY) * (rows @ rows.T))

    squares = _MEMORY * old.squares + (1 - _MEMORY) * jnp.square(_turned(gradient, old))
    sides = tuple(side and updated(axis, side) for axis, side in enumerate(old.sides))
    return Moments(_MOMENTUM * old.mean + (1 - _MOMENTUM) * gradient, squares, sides)


def _refreshed(old: Moments) -> Moments:
    """One step of orthogonal iteration, with the strongest directions first."""
    squares, sides = old.squares, [*old.sides]
    for axis, side in enumerate(sides):
        if side:
            images = side.covariance @ side.basis
            order = jnp.argsort(-(side.basis * images).sum(0))
            squares, sides[axis] = squares.take(order, axis), side._replace(basis=jnp.linalg.qr(images[:, order])[0])
    return Moments(old.mean, squares, tuple(sides))
