"""Checkpoints, and stopping cleanly on a signal.

A checkpoint is a NumPy .npz archive beside the result, with no pickles. The archive's checksums reveal
damage, and the version before is kept as `.previous`.
"""

import hashlib
import json
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchbgc.errors import InputError, TorchbgcWarning
from torchbgc.results.storage import PathLike, check_output, replacing

CHECKPOINT_FORMAT = 1
SECONDS_BETWEEN = 5.0


def digest(*arrays: Any) -> str:
    """A short name for the contents of some arrays. It ignores the last bits, which differ between machines."""
    return hashlib.sha256(b"|".join(np.asarray(a, dtype="<f4").tobytes() for a in arrays)).hexdigest()[:16]


class Checkpoint:
    """With no output path it keeps nothing, so algorithms need no second code path."""

    def __init__(self, output: PathLike | None = None, resume: bool = False, overwrite: bool = False) -> None:
        if resume and output is None:
            raise InputError("--resume needs the output of the run to continue.")
        self.resume, self.identity, self.interrupted = resume, {}, False  # type: ignore[var-annotated]
        self.output = None if output is None else check_output(output, overwrite or resume)
        self.path = self.output and self.output.with_name(self.output.name + ".checkpoint")
        self._due = time.monotonic() + SECONDS_BETWEEN
        if self.path and self._versions() and not resume and not overwrite:
            raise InputError(
                f"{self.path} exists. Continue that run with --resume, or start again with --overwrite."
            )
        if resume and self.output and self.output.exists() and not self._versions():
            raise InputError(f"Cannot resume {self.output}: its checkpoint {self.path} is gone.")

    def _versions(self) -> list[Path]:
        return [path for path in (self.path, Path(f"{self.path}.previous")) if path and path.exists()]

    def load(self, identity: Mapping[str, Any]) -> dict[str, np.ndarray] | None:
        """The stored state, or None to start afresh. `identity` is all that must not have changed."""
        self.identity = json.loads(json.dumps(identity))
        damaged: list[Path] = []
        for path in self._versions() if self.resume else []:
            try:
                with np.load(path, allow_pickle=False) as archive:
                    state = dict(archive)
                header = json.loads(str(state.pop("header")))
            except Exception:  # a damaged archive raises many kinds
                damaged.append(path)
                continue
            self._compare(header, path)
            if damaged:
                warnings.warn(f"{damaged[0]} is damaged. Going on from {path}.", TorchbgcWarning, stacklevel=2)
                os.replace(path, damaged[0])
            return state
        if damaged:
            raise InputError(
                f"The checkpoint {damaged[0]} is damaged, with no good one before it. Start again with "
                "--overwrite."
            )
        return None

    def _compare(self, header: Mapping[str, Any], path: Path) -> None:
        if header["format"] > CHECKPOINT_FORMAT:
            raise InputError(f"{path} was written by a newer torchbgc. Upgrade to resume it.")
        stored = header["identity"]
        if changed := [key for key in stored if stored[key] != self.identity.get(key)]:
            shown = [
                key
                if key in ("data", "equations", "parameters")
                else f"{key} ({stored[key]} then, {self.identity.get(key)} now)"
                for key in changed
            ]
            raise InputError(f"Cannot resume from {path}, because these differ: {', '.join(shown)}.")

    @property
    def due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def save(self, state: Mapping[str, Any]) -> None:
        if self.path is None:
            return
        began, previous = time.monotonic(), Path(f"{self.path}.previous")
        header = json.dumps({"format": CHECKPOINT_FORMAT, "identity": self.identity})
        arrays = {
            name: value.detach().cpu().numpy() if hasattr(value, "detach") else value
            for name, value in state.items()
        }
        with replacing(self.path) as partial:
            with partial.open("wb") as file:
                np.savez(file, header=header, **arrays)
            if self.path.exists():
                os.replace(self.path, previous)
        self._due = time.monotonic() + max(SECONDS_BETWEEN, 20 * (time.monotonic() - began))

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Ctrl-C or SIGTERM sets `interrupted`, so that the loop can stop between steps.

        A second one stops at once.
        """

        def handle(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        signals = [signal.SIGINT] + [signal.SIGTERM] * bool(self.path)  # with nothing to save, just end
        signals *= threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, handle) for number in signals}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
