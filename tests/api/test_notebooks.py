from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.marks import first_in_ci

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_a_notebook_is_small_and_has_its_output(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", ()) for cell in cells for output in cell.outputs)
    assert path.stat().st_size < 300_000


@pytest.mark.slow
@pytest.mark.parametrize("path", first_in_ci(NOTEBOOKS, 1), ids=lambda path: path.stem)
@pytest.mark.usefixtures("upstream")
@pytest.mark.optimized
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("QUICK_NOTEBOOKS", "1")
    ran = NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=tmp_path)
    assert all(cell.execution_count for cell in ran.cells if cell.cell_type == "code")
