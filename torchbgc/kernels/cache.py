"""Compiled kernels on disk, so that a second run starts at once.

An entry is machine code, which will be run. So the folder must be the user's alone, and each entry carries a
checksum. Whatever goes wrong here, the kernel is simply compiled again.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import platformdirs

#: Names another folder for the cache. If it is set but empty, nothing is cached.
VARIABLE = "TORCHBGC_KERNEL_CACHE"
#: A kernel takes 10 to 200 kB, so this holds some hundreds of models. Those used longest ago go first.
MOST_BYTES = 2**27
#: Only files that end in this are ever deleted, since the user may have named a folder that holds others.
_SUFFIX = ".torchbgc-kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_OTHERS_MAY_WRITE = 0o022


def cached(key: Sequence[str], compile_: Callable[[], bytes]) -> bytes:
    """The stored code for this key, or else what `compile_` makes. The key must hold all that it depends on."""
    folder = private_folder()
    if folder is None:
        return compile_()
    path = folder / (hashlib.sha256("\0".join(key).encode()).hexdigest() + _SUFFIX)
    code = _read(path)
    if code is None:
        code = compile_()
        with suppress(OSError):
            _write(path, code)
            _trim(folder)
    return code


def private_folder() -> Path | None:
    """None if the cache is off, cannot be made, or could be written to by someone else."""
    named = os.environ.get(VARIABLE)
    if named == "":
        return None
    try:
        folder = Path(named).expanduser() if named else platformdirs.user_cache_path("torchbgc") / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # the latter is for a user with no home
        return None


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # the user's own folder for caches is private there
        return True
    return status.st_uid == os.getuid() and not status.st_mode & _OTHERS_MAY_WRITE


def _checksum(path: Path, code: bytes) -> bytes:
    """With the name, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        if not _is_private(path.stat()):
            return None
        content = path.read_bytes()
    except OSError:
        return None
    code = content[_CHECKSUM_BYTES:]
    if content[:_CHECKSUM_BYTES] != _checksum(path, code):
        return None
    with suppress(OSError):
        os.utime(path)  # which marks it as used
    return code


def _write(path: Path, code: bytes) -> None:
    """Another process sees the whole entry or none. What a killed one leaves behind is trimmed in its turn."""
    descriptor, partial = tempfile.mkstemp(_SUFFIX, "partial-", path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(_checksum(path, code) + code)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    entries = {}
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(FileNotFoundError):  # another process is trimming too
            entries[path] = path.stat()
    total = 0
    for path in sorted(entries, key=lambda path: entries[path].st_mtime_ns, reverse=True):
        total += entries[path].st_size
        if total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
