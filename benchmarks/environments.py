"""Does the last commit work in other people's environments? Each is built anew, which needs a network.

python -m benchmarks.environments oldest PYTHON [PYTEST_ARGUMENT ...]    the tests, at pyproject.toml's lower bounds
python -m benchmarks.environments colab PYTHON_3_13 OUTPUT               the notebooks at full size, pinned as Colab
"""

import json
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

_CHECKOUT = Path(__file__).resolve().parents[1]
_COLAB = ("jax==0.11.1", "jaxlib==0.11.1", "numpy==2.1.3")
_PYTEST = ("pytest", "--numprocesses=2", "--dist=loadfile", "--no-loadscope-reorder")
_TEST_TOOLS = "beartype hypothesis ipykernel nbclient pytest pytest-xdist scikit-image tensorboard xarray"


def _run(*command: Any, folder: Path | None = None) -> None:
    subprocess.run(list(map(str, command)), cwd=folder, check=True)


def _environment(python: str, folder: Path, *packages: str) -> Path:
    """Beside a clone of the last commit, which the packages may name."""
    _run("git", "clone", "--quiet", _CHECKOUT, folder / "clone")
    _run(python, "-m", "venv", folder / "env")
    _run(folder / "env/bin/python", "-m", "pip", "install", "--quiet", *packages, folder=folder)
    return folder / "env/bin"


def lower_bounds() -> list[str]:
    project = tomllib.loads((_CHECKOUT / "pyproject.toml").read_text())["project"]
    ranges = [
        *project["dependencies"],
        *(line for extra in project["optional-dependencies"].values() for line in extra),
    ]
    return [line.replace(">=", "==") for line in ranges if ">=" in line]  # The others are JAX's plugins.


def oldest(folder: Path, python: str, *arguments: str) -> None:
    programs = _environment(python, folder, *lower_bounds(), *_TEST_TOOLS.split(), "--editable", "./clone")
    _run(programs / "python", "-m", *_PYTEST, *arguments, folder=folder / "clone")


def colab(folder: Path, python: str, output: str) -> None:
    """The first notebook's own cell installs the package. The executed notebooks are left in `output`."""
    programs = _environment(python, folder, *_COLAB, "ipykernel", "nbclient")
    Path(output).mkdir(parents=True, exist_ok=True)
    for path in sorted((folder / "clone/notebooks").glob("*.ipynb")):
        notebook = json.loads(path.read_text())
        install = notebook["cells"][1]
        source = "".join(install["source"]).replace('SOURCE = ""', f"SOURCE = {(folder / 'clone').as_uri()!r}")
        install["source"] = f"import numpy  # As Colab has.\n{source}"
        (folder / path.name).write_text(json.dumps(notebook))
        _run(programs / "jupyter-execute", "--timeout=-1", "--inplace", folder / path.name)
        (Path(output) / path.name).write_bytes((folder / path.name).read_bytes())
        installed = subprocess.check_output([programs / "pip", "freeze"], text=True).split()
        if replaced := set(_COLAB) - set(installed):
            sys.exit(f"{path.name} replaced {', '.join(replaced)}.")
        print(f"{path.name} ran, with {', '.join(_COLAB)}.", flush=True)


if __name__ == "__main__":
    name, *words = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        checks: dict[str, Any] = {"oldest": oldest, "colab": colab}
        checks[name](Path(scratch), *words)
