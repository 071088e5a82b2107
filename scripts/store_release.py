"""Record what a release promises, for the tests in tests/released.

    .venv/bin/python scripts/store_release.py COMMIT

That commit's own code describes its interface and runs the jobs. Its promises are added to
tests/stored/api.txt. Its results and checkpoints go to tests/stored/COMMIT. Nothing stored is ever replaced.
"""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
#: A draw of PMMH filters the data 7 times, so it stops in its third. SMC squared stops halfway.
PASSES_BEFORE_CTRL_C = {"pmmh-interrupted": 15, "smc2-interrupted": 1}


def git(*arguments: str) -> bytes:
    done = subprocess.run(["git", *arguments], cwd=ROOT, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(done.returncode)
    return done.stdout


def import_release(commit: str, folder: Path) -> None:
    """Make `import torchbgc` give that commit's package."""
    archive = folder / "package.zip"
    archive.write_bytes(git("archive", "--format=zip", commit, "torchbgc"))
    shutil.unpack_archive(archive, folder / "package")
    sys.path[:0] = [str(folder / "package"), str(ROOT)]
    import torchbgc

    assert Path(torchbgc.__file__).is_relative_to(folder)


def add_promises() -> None:
    from tests.released import interface

    record = interface.read_record()
    current = interface.current_interface()
    if broken := interface.broken_promises(record, current):
        sys.exit("This commit breaks earlier promises:\n" + "\n".join(broken))
    interface.write_record(record | current)


def run_jobs() -> dict[str, dict[str, Any]]:
    """In the working folder. Returns what each job printed, and the columns of its tables."""
    import torchbgc
    from tests.released import jobs
    from tests.support import printed_by

    outputs = {}
    for name, line in jobs.JOBS.items():
        outputs[name] = {"printed": printed_by(f"{line} -o {name}.nc")}
    for name, line in jobs.INTERRUPTED_JOBS.items():
        stopping = f"models.py:Interrupted --option passes={PASSES_BEFORE_CTRL_C[name]} --backend torch"
        line = line.replace("models.py:Linear", stopping)
        outputs[name] = {"printed": printed_by(f"{line} -o {name}.nc", status=130)}
    twin = jobs.run_twin()
    twin.save("twin.nc")
    outputs["twin"] = {"printed": twin.summary().to_dict()}
    for name, output in outputs.items():
        output["tables"] = jobs.table_columns(torchbgc.open_run(f"{name}.nc"))
    for name, line in jobs.QUERIES.items():
        outputs[name] = {"printed": printed_by(line)}
    return outputs


def main(revision: str) -> None:
    commit = git("rev-parse", "--short=7", f"{revision}^{{commit}}").decode().strip()
    destination = ROOT / "tests" / "stored" / commit
    if destination.exists():
        sys.exit(f"{destination} exists. Stored files stand for users' own, so they are never made again.")
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        import_release(commit, Path(work))
        from tests.released.jobs import lay_out_inputs

        lay_out_inputs()
        add_promises()
        outputs = run_jobs()
        destination.mkdir()
        for name, output in outputs.items():
            (destination / f"{name}.json").write_text(json.dumps(output) + "\n")
            for path in (Path(f"{name}.nc"), Path(f"{name}.nc.checkpoint")):
                if path.exists():
                    shutil.copy(path, destination)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
