"""Execute notebooks, by default all: ``python notebooks/run.py [--save] [NOTEBOOK ...]``."""

import argparse
import tempfile
from pathlib import Path

import nbclient
import nbformat

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--save", action="store_true", help="store the new outputs in the notebooks")
parser.add_argument("notebooks", nargs="*", type=Path)
options = parser.parse_args()

for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=900, record_timing=False)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = sum("image/png" in output.get("data", {}) for output in outputs)
    if not pictures:
        raise SystemExit(f"{path.name} drew no picture.")
    if options.save:
        nbformat.write(notebook, path)
    print(f"{path.name}: ran, with {pictures} pictures")
