"""Execute the named notebooks, or all, in place, so that they are stored with current outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

every = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
for path in sys.argv[1:] or every:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:  # progress bars
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
