"""The checkpoint of a run.

It is a NumPy .npz archive beside the result, with no pickles. The archive's checksums reveal damage, and the
version before is kept as `.previous`.
"""

import hashlib
import json
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchbgc.errors import InputError, warn
from torchbgc.results.storage import PathLike, check_output, replacing

CHECKPOINT_FORMAT = 2
#: A killed run loses about this much work.
SECONDS_BETWEEN = 5.0
#: A large checkpoint waits this many times as long as it took to write, so that saving costs at most 5%.
_WORK_FOR_A_SAVE = 20
#: These entries of an identity are digests or tables, which would tell a user nothing.
_NOT_SHOWN = ("data", "equations", "observations", "dynamics", "parameters", "priors")

Entries = dict[str, np.ndarray]


class Stored(NamedTuple):
    format: int
    entries: Entries


def digest(*arrays: ArrayLike) -> str:
    """A short name for the contents of some arrays. It ignores the last bits, which differ between machines."""
    return hashlib.sha256(b"|".join(np.asarray(a, dtype="<f4").tobytes() for a in arrays)).hexdigest()[:16]


class Checkpoint:
    """Making one checks that the output can be written. With no output it keeps nothing."""

    def __init__(self, output: PathLike | None = None, resume: bool = False, overwrite: bool = False) -> None:
        if resume and output is None:
            raise InputError("--resume needs the output of the run to continue.")
        self.resume = resume
        #: The parameters that are not at a built-in model's defaults. It is stored, but never compared.
        self.asked: list[str] | None = None
        self.output = None if output is None else check_output(output, overwrite or resume)
        self.path = self.output and self.output.with_name(self.output.name + ".checkpoint")
        self._due = time.monotonic() + SECONDS_BETWEEN
        if self._versions() and not resume and not overwrite:
            raise InputError(
                f"{self.path} exists. Continue that run with --resume, or start again with --overwrite."
            )
        if resume and self.output and self.output.exists() and not self._versions():
            raise InputError(f"Cannot resume {self.output}: its checkpoint {self.path} is gone.")

    @property
    def due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def header(self) -> dict[str, Any] | None:
        """That of the version which is to be resumed, if one can be read."""
        for path in self._versions() if self.resume else []:
            with suppress(Exception), np.load(path, allow_pickle=False) as archive:  # `load` reports damage
                header = json.loads(str(archive["header"]))
                return header if header["format"] <= CHECKPOINT_FORMAT else None
        return None

    def load(self, identity: Mapping[str, object]) -> Stored | None:
        """The newest sound version, or None to start afresh. `identity` is all that must not have changed."""
        damaged: list[Path] = []
        for path in self._versions() if self.resume else []:
            try:
                with np.load(path, allow_pickle=False) as archive:
                    entries = dict(archive)
                header = json.loads(str(entries.pop("header")))
            except Exception:  # a damaged archive raises many kinds
                damaged.append(path)
                continue
            if header["format"] > CHECKPOINT_FORMAT:
                raise InputError(f"{path} was written by a newer torchbgc. Upgrade to resume it.")
            _require_same(header["identity"], json.loads(json.dumps(identity, default=str)), path)
            if damaged:
                warn(f"{damaged[0]} is damaged. Going on from {path}.")
                os.replace(path, damaged[0])
            return Stored(header["format"], entries)
        if damaged:
            raise InputError(
                f"The checkpoint {damaged[0]} is damaged, with no good one before it. Start again with "
                "--overwrite."
            )
        return None

    def save(self, identity: Mapping[str, object], entries: Entries) -> None:
        assert self.path is not None
        began = time.monotonic()
        asked = {} if self.asked is None else {"asked": self.asked}
        header = json.dumps({"format": CHECKPOINT_FORMAT, "identity": identity, **asked}, default=str)
        with replacing(self.path) as partial:
            with partial.open("wb") as file:
                np.savez(file, header=header, **entries)  # type: ignore[arg-type]
            if self.path.exists():
                os.replace(self.path, f"{self.path}.previous")
        ended = time.monotonic()
        self._due = ended + max(SECONDS_BETWEEN, _WORK_FOR_A_SAVE * (ended - began))

    def _versions(self) -> list[Path]:
        if self.path is None:
            return []
        return [path for path in (self.path, Path(f"{self.path}.previous")) if path.exists()]


def _require_same(then: Mapping[str, object], now: Mapping[str, object], path: Path) -> None:
    """Entries that the checkpoint lacks are let pass, since an older release recorded fewer."""
    changes = [
        key if key in _NOT_SHOWN else f"{key} ({then[key]} then, {now.get(key)} now)"
        for key in then
        if then[key] != now.get(key)
    ]
    if changes:
        raise InputError(f"Cannot resume from {path}, because these differ: {', '.join(changes)}.")
