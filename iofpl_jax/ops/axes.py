"""Lets an operator that is written for one batch axis take any number of leading axes, or none."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from iofpl_jax.errors import InputError

Operator = TypeVar("Operator", bound=Callable[..., Any])


def any_leading_axes(**patterns: str) -> Callable[[Operator], Operator]:
    """Folds the named arguments' leading axes into one, and unfolds that axis of each result that has axes.

    A pattern gives an argument's last axes, as in `H W 2|1`. A letter stands for the same size everywhere.
    """

    def decorate(operator: Operator) -> Operator:
        signature = inspect.signature(operator)

        @functools.wraps(operator)
        def folding(*arguments: Any, **options: Any) -> Any:
            call = signature.bind(*arguments, **options)
            shapes = {name: np.shape(call.arguments[name]) for name in patterns}
            leading = _leading_axes(operator.__name__, patterns, shapes)
            for name, shape in shapes.items():
                folded = (math.prod(leading), *shape[len(leading) :])
                call.arguments[name] = _as_array(call.arguments[name], name, patterns[name]).reshape(folded)
            results = operator(*call.args, **call.kwargs)
            return jax.tree.map(lambda x: x.reshape((*leading, *x.shape[1:])) if x.ndim else x, results)

        return cast(Operator, folding)

    return decorate


def _as_array(value: Any, name: str, pattern: str) -> jax.Array:
    """Flow in whole pixels becomes floats, or what is computed from it would be rounded, or wrap around."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} is a masked array, whose mask would be ignored. Fill it first, as with .filled(0).")
    array = jnp.asarray(np.asarray(value) if isinstance(value, np.ndarray) else value)
    is_flow = pattern.endswith(("2", "2|1"))
    return array.astype(jnp.float32) if is_flow and not jnp.issubdtype(array.dtype, jnp.inexact) else array


def _leading_axes(operator: str, patterns: dict[str, str], shapes: dict[str, tuple]) -> tuple:
    sizes: dict[str, Any] = {}

    def fits(axis: str, size: Any) -> bool:
        return str(size) in axis.split("|") if axis[0].isdigit() else sizes.setdefault(axis, size) == size

    for name, shape in shapes.items():
        axes = patterns[name].split()
        count = len(shape) - len(axes)
        if count < 0 or not all(map(fits, ["...", *axes], [shape[:count], *shape[count:]])):
            wanted = (f"{key} (..., {text.replace(' ', ', ').replace('|', ' or ')})" for key, text in patterns.items())
            raise InputError(f"{operator} needs {', '.join(wanted)}, but got {', '.join(map(str, shapes.values()))}.")
    return sizes["..."]
