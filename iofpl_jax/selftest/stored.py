"""Holding the operators and the step to the values in expected.npz.

Those come from the plain forms of the operators on a CPU, which the tests hold to the equations and to PyTorch.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from iofpl_jax import ops
from iofpl_jax.selftest import operators, step
from iofpl_jax.selftest.sketches import distance

_EXPECTED = Path(__file__).with_name("expected.npz")
_OPERATOR_LIMIT, _STATISTICS_LIMIT = 1e-3, 1e-2
# Rounding flips some ReLUs and windows, which moves a small array's gradient by several percent.
_GRADIENT_LIMIT, _MEDIAN_GRADIENT_LIMIT = 0.25, 0.05


def check_operators() -> dict[str, Any]:
    with jax.default_matmul_precision("highest"), np.load(_EXPECTED) as stored:
        errors = _errors(operators.sketches(), stored["operator_names"], stored["operators"])
    summary = f"{len(errors)} values and gradients lie within {max(errors.values()):.0e} of the stored ones."
    return _judged(errors, dict.fromkeys(errors, _OPERATOR_LIMIT), summary)


def check_step() -> dict[str, Any]:
    numbers = [device % step.BATCHES for device in range(jax.local_device_count())]
    with jax.default_matmul_precision("highest"), np.load(_EXPECTED) as stored:
        errors = _errors(step.sketches(numbers), stored["step_names"], stored["steps"][numbers].mean(0))
    gradients = {name: error for name, error in errors.items() if name.startswith("params/")}
    median = float(np.median([*gradients.values()]))
    limits = dict.fromkeys(errors, _STATISTICS_LIMIT) | dict.fromkeys(gradients, _GRADIENT_LIMIT)
    summary = (
        f"The loss lies within {errors['loss']:.0e} of the stored one, and {len(gradients)} gradients within "
        f"{max(gradients.values()):.1%}, half of them within {median:.1%}."
    )
    return _judged(
        errors | {"the median gradient": median}, limits | {"the median gradient": _MEDIAN_GRADIENT_LIMIT}, summary
    )


def _errors(found: dict[str, np.ndarray], names: np.ndarray, expected: np.ndarray) -> dict[str, float]:
    return {name: distance(found[name], values) for name, values in zip(names.tolist(), expected, strict=True)}


def _judged(errors: dict[str, float], limits: dict[str, float], summary: str) -> dict[str, Any]:
    """`summary` is what to say if all are within their limits."""
    wrong = sorted(
        (name for name in errors if errors[name] > limits[name]), key=lambda name: -errors[name] / limits[name]
    )
    if wrong:
        worst = (f"{name} by {errors[name]:.2g}, where {limits[name]:g} passes" for name in wrong[:4])
        summary = f"{len(wrong)} of {len(errors)} are off: {'; '.join(worst)}."
    return {"passed": not wrong, "summary": summary, "wrong": wrong}


def write_expected() -> None:
    """After a deliberate change to a case: python -m iofpl_jax.selftest.stored"""
    with ops.pure_jax(), jax.default_matmul_precision("highest"):
        plain, steps = operators.sketches("reference"), [step.sketches([number]) for number in range(step.BATCHES)]
    np.savez_compressed(
        _EXPECTED,
        operator_names=[*plain],
        operators=np.array([*plain.values()], np.float32),
        step_names=[*steps[0]],
        steps=np.array([[*each.values()] for each in steps], np.float32),
    )


if __name__ == "__main__":
    write_expected()
