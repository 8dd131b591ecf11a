"""Every example in the manual and the notebooks runs, and the manual names what exists."""

import re
import shlex
import shutil

import matplotlib.pyplot as plt
import nbformat
import pytest
from click.testing import CliRunner
from nbclient import NotebookClient

import jaxsurv as js
from jaxsurv.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, heart, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heart.to_csv("heart.csv", index=False)
    shutil.copy(ROOT / "examples" / "study.toml", tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, scope)
    plt.close("all")
    for command in re.findall(r"^\$ jaxsurv (.*)", text, re.MULTILINE):
        result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    for link in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / link).exists(), link


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`js\.(\w+)", text)) == set(js.__all__)
    assert all(getattr(js, name).__doc__ for name in js.__all__)
    for module in (js.core, js.plots, js.datasets):
        assert [name for name in module.__all__ if f"`{name}`" not in text] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.thorough
def test_a_notebook_runs_at_a_small_size(path):
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    for cell in notebook.cells:
        cell.source = re.sub(r"REPLICATES = [\d_]+", "REPLICATES = 40", cell.source)
        cell.source = re.sub(r"SIZES = .*", "SIZES = [100]", cell.source)
    NotebookClient(notebook, timeout=300).execute()
