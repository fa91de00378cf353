"""Lets an exporter trace an operator as another runtime's own."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax

Function = Callable[..., Any]
Operator = TypeVar("Operator", bound=Function)

_replacements: Any = jax.make_user_context(())  # `jit` traces anew when they change.


def replaceable(definition: Operator) -> Operator:
    @functools.wraps(definition)
    def operator(*arguments: Any, **options: Any) -> Any:
        if not (replacement := dict(_replacements.value).get(operator)):
            return definition(*arguments, **options)
        call = inspect.signature(definition).bind(*arguments, **options)
        call.apply_defaults()
        return replacement(*call.args, **call.kwargs)

    return cast(Operator, operator)


def replaced(replacements: Mapping[Function, Function]) -> contextlib.AbstractContextManager:
    """In here, each of these operators is traced as its replacement, which is given every argument."""
    return _replacements(tuple(replacements.items()))
