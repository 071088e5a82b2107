"""The cache of compiled kernels on disk."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from torchbgc.kernels import cache, cpu
from torchbgc.kernels.program import Program

on_unix = pytest.mark.skipif(sys.platform == "win32", reason="it needs Unix permissions")


@pytest.fixture
def folder(monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(Path("kernels").resolve()))
    return Path("kernels")


@pytest.fixture
def compiled(monkeypatch):
    """A list that grows at each compilation. Nothing is kept in memory, as in a new process."""
    sources = []
    optimised = cpu.optimised
    monkeypatch.setattr(cpu, "compile_source", cpu.compile_source.__wrapped__)
    monkeypatch.setattr(cpu, "optimised", lambda source, to: sources.append(source) or optimised(source, to))
    return sources


def sine_times(factor, processor=None):
    """The sine is a call into a library, which stored code must find again."""
    k = Program("f32", 4)
    with k.tasks():
        k.buffer("x").write(0, 1, torch.sin(k.buffer("x").read(0, 1)) * factor)
    x = torch.tensor([torch.pi / 2])
    cpu.CpuKernel(k, processor or cpu.host())(1, 1, {"x": x})
    return x.item()


def test_a_kernel_is_compiled_once_for_its_content_version_and_processor(folder, compiled, monkeypatch):
    assert [sine_times(2), sine_times(2), sine_times(3), sine_times(2)] == [2, 2, 3, 2]
    assert len(compiled) == 2
    assert sine_times(2, replace(cpu.host(), features="")) == 2 and len(compiled) == 3
    monkeypatch.setattr(cpu, "VERSION", "another")
    assert sine_times(2) == 2 and len(compiled) == 4


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[:-9],
        lambda own, other: own[::-1],
        lambda own, other: other,
    ],
    ids=["empty", "cut short", "scrambled", "another kernel's"],
)
def test_a_damaged_entry_is_replaced(folder, compiled, damage):
    sine_times(2)
    (own,) = folder.iterdir()
    sine_times(3)
    (other,) = set(folder.iterdir()) - {own}
    own.write_bytes(damage(own.read_bytes(), other.read_bytes()))
    assert [sine_times(2), sine_times(2)] == [2, 2] and len(compiled) == 3


def test_a_cache_that_cannot_be_written_still_serves(folder, compiled, monkeypatch):
    def refuse(*_):
        raise PermissionError

    sine_times(2)
    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)  # permissions would not stop the superuser
    monkeypatch.setattr(cache.os, "utime", refuse)
    assert [sine_times(2), sine_times(3), sine_times(3)] == [2, 3, 3] and len(compiled) == 3


@pytest.mark.parametrize("named", ["", "a file", "a file/below"])
def test_with_no_folder_nothing_is_stored(named, compiled, monkeypatch):
    Path("a file").write_text("mine")
    monkeypatch.setenv(cache.VARIABLE, named)
    assert [sine_times(2), sine_times(2)] == [2, 2] and len(compiled) == 2
    assert os.listdir() == ["a file"] and Path("a file").read_text() == "mine"


@on_unix
def test_it_is_private_and_a_shared_folder_is_not_trusted(folder, compiled):
    sine_times(2)
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]
    folder.chmod(0o777)
    assert sine_times(2) == 2 and len(compiled) == 2


def test_the_entries_used_longest_ago_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for name in "ab":
        cache.cached([name], lambda: b"1" * 1000)
    (folder / "notes.txt").write_text("x" * 5000)
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    cache.cached(["a"], lambda: b"unused")
    cache.cached(["c"], lambda: b"1" * 1000)
    assert [len(cache.cached([name], lambda: b"new")) for name in "acb"] == [1000, 1000, 3]
    assert (folder / "notes.txt").exists()


def test_writers_at_once_never_see_a_part(folder):
    code = os.urandom(2**20)
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda n: cache.cached([str(n // 8)], lambda: code), range(64)))
    assert all(one == code for one in found) and len(list(folder.iterdir())) == 8
