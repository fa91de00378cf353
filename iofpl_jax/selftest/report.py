"""Running the checks in turn, and telling of each as it ends."""

import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from iofpl_jax import __version__
from iofpl_jax.io.files import write_json
from iofpl_jax.ops import native
from iofpl_jax.selftest import learning, speed, stored

SELFTEST_VERSION = 1
CHECKS: dict[str, Callable[[], dict[str, Any]]] = {
    "operators": stored.check_operators,
    "step": stored.check_step,
    "learning": learning.check,
    "speed": speed.check,
}


def machine() -> dict[str, Any]:
    """What a figure must be recorded with."""
    return {
        "devices": [device.device_kind for device in jax.local_devices()],
        "platform": jax.local_devices()[0].client.platform_version,
        "operators": native.describe(),
        "versions": {"iofpl-jax": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("jax", "jaxlib", "flax", "optax")},
    }


def run_checks(names: list[str], json_path: Path | None) -> bool:
    """Whether all passed. A check that crashes has failed, and the others still run."""
    checks: dict[str, dict[str, Any]] = {}
    report = {"format_version": SELFTEST_VERSION, **machine(), "passed": False, "checks": checks}

    def save() -> None:
        if json_path:
            write_json(json_path, report)

    save()  # A path that cannot be written shows now, not after minutes.
    devices = f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"
    print(f"iofpl-jax {__version__} with JAX {jax.__version__}, on {devices}: {native.describe()}.", flush=True)
    for name in names:
        start = time.monotonic()
        try:
            checks[name] = CHECKS[name]()
        except Exception as error:  # On a device that we have never seen, anything may be raised.
            checks[name] = {"passed": False, "summary": f"{type(error).__name__}: {error}"}
        checks[name]["seconds"] = round(time.monotonic() - start, 1)
        print(f"{name:<10}{'ok' if checks[name]['passed'] else 'FAILED':<8}{checks[name]['summary']}", flush=True)
        save()
    report["passed"] = passed = all(check["passed"] for check in checks.values())
    save()
    return passed
