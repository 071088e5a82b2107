"""Run the notebooks at full size on the real data, and store their outputs in place.

Name the notebooks to run, such as `npzd algae`, or none for all. It needs the extra [notebooks]. Afterwards,
read each one's conclusions against its new outputs.
"""

import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from common import DATA, data
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
#: Without these a notebook would simulate, and its conclusions would not be about its outputs.
REAL_DATA = {
    "npz": ["red-sea/chlNRS.csv"],
    "column": ["hot/forcing.nc", "hot/observations.csv"],
    "hab": ["piers/counts.csv"],
}
#: The most that a PNG's palette holds. With one, a figure takes about a third of the room.
COLOURS = 256


def smaller(encoded: str) -> str:
    """From a PNG in base64 to one with a palette."""
    image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    buffer = io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2).save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def tidy(cell: nbformat.NotebookNode) -> None:
    """Standard error holds progress, and warnings that the summaries repeat."""
    cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    for output in cell.outputs:
        forms = output.get("data", {})
        if "image/png" in forms:
            forms["image/png"] = smaller(forms["image/png"])
        if "text/html" in forms:
            forms.pop("text/plain", None)


def build(path: Path) -> None:
    """The data are linked into an empty folder, so that no output names a path of this machine."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as work:
        Path(work, "data").symlink_to(DATA.resolve())
        without_a_port = Config(KernelManager={"transport": "ipc", "ip": str(Path(work, "kernel"))})
        client = NotebookClient(notebook, timeout=None, record_timing=False, config=without_a_port)
        client.execute(cwd=work, env=os.environ | {"TORCHBGC_DATA": "data"})
    for cell in notebook.cells:
        if cell.cell_type == "code":
            tidy(cell)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def main() -> None:
    paths = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    names = sys.argv[1:] or list(paths)
    if set(names) - set(paths):
        sys.exit(f"The notebooks are {', '.join(paths)}.")
    for name in names:
        for file in REAL_DATA.get(name, []):
            data(file)
    for name in names:
        began = time.perf_counter()
        build(paths[name])
        kilobytes = paths[name].stat().st_size / 1e3
        print(f"{name}: {time.perf_counter() - began:.0f} s, {kilobytes:.0f} kB", flush=True)


if __name__ == "__main__":
    main()
