"""Does the last commit install and work? From a wheel, an sdist and git, on each Python, with and without a compiler.

python -m benchmarks.installs PYTHON [PYTHON ...]

Each case gets a new environment outside the checkout. The git cases install as a notebook's first cell does.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data

from benchmarks.timing import print_header, print_row
from iofpl_jax import io

_CHECKOUT = Path(__file__).resolve().parents[1]
_KEPT_JAX = "0.10.2"  # Older than what Python 3.13 would choose.
_TOP_LEVEL = "from importlib.metadata import files; print(*{file.parts[0] for file in files('iofpl-jax')})"


def _run(folder: Path, *command: Any, **environment: str) -> str:
    """All that the command printed."""
    done = subprocess.run(
        list(map(str, command)), cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def _build(python: str, folder: Path) -> dict[str, str]:
    _run(folder, "git", "clone", _CHECKOUT, "clone")
    _run(folder, sys.executable, "-m", "build", "--sdist", "--outdir", ".", "clone")
    (sdist,) = folder.glob("*.tar.gz")
    _run(folder, python, "-m", "pip", "wheel", "--no-deps", "--no-cache-dir", sdist)
    (wheel,) = folder.glob("*.whl")
    return {"wheel": str(wheel), "sdist": str(sdist), "git": (folder / "clone").as_uri()}


def _install(python: Path, form: str, source: str, compiler: bool, folder: Path) -> None:
    # Without a cache of built wheels, so that no case inherits another's kernels.
    environment = {"PIP_NO_CACHE_DIR": "1", "PIP_NO_COMPILE": "0"}
    environment |= {} if compiler else {"CC": "/nonexistent", "CXX": "/nonexistent"}
    if form != "git":
        _run(folder, python, "-m", "pip", "install", source, **environment)
        return
    _run(folder, python, "-m", "pip", "install", f"jax=={_KEPT_JAX}", **environment)
    cell = "".join(json.loads((_CHECKOUT / "notebooks/1_flow.ipynb").read_text())["cells"][1]["source"])
    _run(folder, python, "-c", cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), **environment)


def _try_out(python: Path, folder: Path, cache: Path) -> tuple[str, str]:
    """Returns the version of JAX, and the kernels in use."""
    photo, iofpl = skimage.data.astronaut(), python.with_name("iofpl")
    io.write_image(folder / "a.png", photo[100:196, 205:333])
    io.write_image(folder / "b.png", photo[100:196, 200:328])
    printed = _run(folder, iofpl, "predict", "a.png", "b.png", XDG_CACHE_HOME=str(cache))
    assert printed == "Wrote flow.flo, flow.png.\n", printed
    np.testing.assert_allclose(np.median(io.read_flow(folder / "flow.flo")[0], (0, 1)), (5, 0), atol=0.2)

    log = _run(folder, iofpl, "train", "--config", "quickstart", "--config.train.steps=2", XDG_CACHE_HOME=str(cache))
    assert (folder / "runs/quickstart/checkpoints/2").is_dir() and "warning" not in log.lower(), log

    installed = {name for name in _run(folder, python, "-c", _TOP_LEVEL).split() if not name.endswith(".dist-info")}
    assert installed == {"iofpl_jax", ".."}, installed  # The second is the `iofpl` script.
    version = _run(folder, python, "-c", "import jax; print(jax.__version__)").strip()
    return version, "native" if "native CPU kernels" in log else "pure JAX"


def main(*pythons: str) -> None:
    print_header("Python", "from", "compiler", "JAX", "predicts and trains with")
    for python in pythons:
        with tempfile.TemporaryDirectory() as built:
            sources = _build(python, Path(built))
            for (form, source), compiler in itertools.product(sources.items(), (True, False)):
                with tempfile.TemporaryDirectory() as name:
                    folder = Path(name)
                    _run(folder, python, "-m", "venv", "env")
                    _install(folder / "env/bin/python", form, source, compiler, folder)
                    version, kernels = _try_out(folder / "env/bin/python", folder, Path(built))
                assert (kernels == "native") == (compiler or form == "wheel"), kernels
                assert form != "git" or version == _KEPT_JAX, version
                print_row(Path(python).name, form, "yes" if compiler else "no", version, kernels)


if __name__ == "__main__":
    main(*sys.argv[1:])
