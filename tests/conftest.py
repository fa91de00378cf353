import gc
import importlib.metadata
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from packaging.version import Version

# Set before JAX is imported. Tests and their subprocesses share one compilation cache, which is not the user's.
_CACHE = tempfile.TemporaryDirectory()
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)
os.environ.update(XDG_CACHE_HOME=_CACHE.name, JAX_NUM_CPU_DEVICES="4")
os.environ["JAX_PLATFORMS"] = os.environ.get("IOFPL_TEST_PLATFORM", "cpu")
os.environ.update(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.1", JAX_TRACEBACK_IN_LOCATIONS_LIMIT="0")
gc.set_threshold(100_000)  # Tracing makes millions of objects, and JAX's caches keep them.
# Compiling takes most of the tests' time. `make test-all` keeps XLA's usual, slower compiler.
if not os.environ.get("IOFPL_TEST_ALL") and os.environ["JAX_PLATFORMS"] == "cpu":
    _QUICK = ["backend_optimization_level=0", "cpu_parallel_codegen_split_count=1"]
    if Version(importlib.metadata.version("jaxlib")) < Version("0.11.2"):  # Later ones do not know this flag.
        _QUICK.append("cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in _QUICK))

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def sample_data():
    """Small samples of the public datasets. They are other people's data, so they live outside the project."""
    folder = Path(os.environ.get("IOFPL_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"set IOFPL_SAMPLE_DATA: no {folder}")
    return folder


@pytest.fixture
def iofpl(capfd):
    """Runs a command and returns what it printed. With `fails`, it must exit with 2 and print one message."""
    from iofpl_jax.cli import main

    def run(*words, fails=False):
        capfd.readouterr()
        status = main([str(word) for word in words])
        out, err = capfd.readouterr()
        assert status == (2 if fails else 0), err
        assert "Traceback" not in err
        return out + err

    return run
