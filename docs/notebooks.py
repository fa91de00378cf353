"""Runs the notebooks, and stores them with small outputs. The tour's notebook and pictures are made from its page.

python -m docs.notebooks [NAME ...]
"""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from PIL import Image

DOCS = Path(__file__).parent
NOTEBOOKS = DOCS.parent / "notebooks"
TOUR = "4_tour"
_PICTURE = r"!\[.*\]\((tour/.*)\)\n"
_WIDEST = 1000


def tour() -> Any:
    """The page's text and code as cells, after the cell that installs the package."""
    notebook = nbformat.read(NOTEBOOKS / "1_flow.ipynb", as_version=4)
    text = re.sub(_PICTURE, "", (DOCS / "tour.md").read_text(encoding="utf-8"))
    text = re.sub(r" It is also \[a notebook\].*", "", text)
    parts = re.split(r"```(?:python)?\n", re.sub(r"\]\((?=[\w/-]+\.md)", "](../docs/", text))
    kinds = (nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell)
    cells = [kinds[index % 2](part.strip(), id=f"tour{index}") for index, part in enumerate(parts)]
    notebook.cells = [cells[0], notebook.cells[1], *cells[1:]]
    return notebook


def _as_jpeg(png: str) -> bytes:
    picture, content = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    picture.thumbnail((_WIDEST, _WIDEST))
    picture.save(content, "JPEG", quality=75)
    return content.getvalue()


def run(name: str) -> None:
    path, pictures = NOTEBOOKS / f"{name}.ipynb", []
    notebook = tour() if name == TOUR else nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        options: Any = {"timeout": None, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]  # Progress bars.
        for output in (output for output in cell.outputs if "image/png" in output.get("data", {})):
            pictures.append(_as_jpeg(output.data["image/png"]))
            output.data = {"image/jpeg": base64.b64encode(pictures[-1]).decode()}
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)
    if name == TOUR:
        files = re.findall(_PICTURE, (DOCS / "tour.md").read_text(encoding="utf-8"))
        for file, content in zip(files, pictures, strict=True):
            (DOCS / file).parent.mkdir(exist_ok=True)
            (DOCS / file).write_bytes(content)


if __name__ == "__main__":
    for each in sys.argv[1:] or sorted(path.stem for path in NOTEBOOKS.glob("*.ipynb")):
        run(each)
