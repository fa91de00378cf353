"""The notebooks run from top to bottom, at reduced size."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from docs import notebooks as making
from tests import toys
from tests.test_adaptation import QUICK

FOLDER = Path(__file__).parents[1] / "notebooks"
TINY = {key: value for key, value in toys.RUN.items() if key not in ("train.steps", "train.checkpoint_every")}
TINY |= {"model.encoder": "shared", "model.learned_upsampling": False, "optimizer.name": "adam"}
# The parameters to set, the number of pictures, and a text that must be printed.
REDUCED = {
    "1_flow": ({"SCENE_SIZE": (90, 120), "ALIGNING_STEPS": 2}, 5, "flow result, 120×90"),
    "2_training": (
        {"STEPS": 2, "FINE_TUNING_STEPS": 2, "START_FROM": "runs/scratch", "OVERRIDES": TINY, "ADAPTING": QUICK},
        4,
        "kept/all",
    ),
    "3_gradients": ({"STEPS": 2, "BATCHES": 2, "OWN_STEPS": 2, "OVERRIDES": toys.RUN}, 2, "stopping is smoother"),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=() if name == "1_flow" else toys.SLOW) for name in REDUCED])
def test_the_notebook_runs(name, tmp_path):
    parameters, pictures, text = REDUCED[name]
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    assert all(key in cell.source for key in parameters)
    cell.source += "".join(f"\n{key} = {value!r}" for key, value in parameters.items())

    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == pictures
    printed = "".join(output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs)
    assert text in printed and "nan" not in printed.split()


def test_the_notebooks_install_alike():
    notebooks = [nbformat.read(path, as_version=4) for path in FOLDER.glob("*.ipynb")]
    assert len(notebooks) == 4 and len({notebook.cells[1].source for notebook in notebooks}) == 1


def test_the_tour_is_its_page_and_runs(tmp_path):
    stored, notebook = nbformat.read(FOLDER / "4_tour.ipynb", as_version=4), making.tour()
    assert [cell.source for cell in stored.cells] == [cell.source for cell in notebook.cells]
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 6
