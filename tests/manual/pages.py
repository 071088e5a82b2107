"""The manual's pages, the examples on them, and what those are said to print."""

import math
import re
from typing import NamedTuple

from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

_EXAMPLE = re.compile(r"^```(\w*)\n(.*?)^```$|`(torchbgc [^`]+)`", re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"(?<![\w.-])-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
#: Between processors, a seed gives other draws. With 400 effective draws of a parameter whose log-SD is 0.5,
#: two runs' 2.5% points differ by a log-SD of 0.1. This is four of those.
OF_A_POSTERIOR = 0.4
#: A forecast's medians and scores come from 400 paths, and two runs' differ by a log-SD of under 0.04.
OF_A_FORECAST = 0.15


class Example(NamedTuple):
    """A fenced block, or a command within a sentence."""

    language: str
    text: str
    #: From a block of the language `output` that comes next.
    prints: str | None = None


def examples(page):
    found = []
    for language, block, command in _EXAMPLE.findall(page.read_text("utf-8")):
        if language == "output":
            found[-1] = found[-1]._replace(prints=block)
        else:
            found.append(Example("sh", command) if command else Example(language, block))
    return found


def commands(block):
    """Its lines, joined where they end in a backslash, and without comments."""
    lines = (line.partition(" #")[0].strip() for line in block.replace("\\\n", " ").splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def is_printed(stated, printed, tolerance=0.0):
    """Whether the stated words come in order. "..." stands for any others, and line breaks do not count.

    A number may be off by `tolerance` in its logarithm.
    """
    stated, printed = (" ".join(text.split()) for text in (stated, printed))
    pieces = [_NUMBER.split(piece.strip()) for piece in stated.split("...")]
    patterns = [f"({_NUMBER.pattern})".join(map(re.escape, words)) for words in pieces]
    match = re.fullmatch(".*?".join(patterns), printed)
    if not match:
        return False
    pairs = zip(map(float, _NUMBER.findall(stated)), map(float, match.groups()), strict=True)
    return all(_is_near(one, other, tolerance) for one, other in pairs)


def _is_near(one, other, tolerance):
    return one == other or one * other > 0 and abs(math.log(one / other)) <= tolerance
