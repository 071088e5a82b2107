"""From the bytes of a text file to its characters."""

import codecs
import re
from typing import NamedTuple

from torchbgc.errors import InputError

#: UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: For a file that gives no sign of its encoding, strictest first. Latin-1 accepts any bytes.
_USUAL_ENCODINGS = ("utf-8", "cp1252", "latin-1")
#: UTF-16 shows in every line, so the start of the file is enough to tell.
_SAMPLE_BYTES = 2000
#: Control characters, which a text table does not hold.
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_DOS_END_OF_FILE = "\x1a"


class Decoded(NamedTuple):
    text: str
    encoding: str


def _evident_encoding(raw: bytes) -> str | None:
    """The encoding that a byte order mark names, or UTF-16 if its zero bytes give it away."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # ASCII written as UTF-16 is half zero bytes. Asking for a third leaves room for other characters.
    head = raw[:_SAMPLE_BYTES]
    if head.count(0) <= len(head) / 3:
        return None
    zeros_come_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def decode(raw: bytes, source: str, stated: str | None) -> Decoded:
    """Use the encoding that the user stated, or the evident one, or else the first usual one that fits."""
    encoding = stated or _evident_encoding(raw)
    candidates = (encoding,) if encoding else _USUAL_ENCODINGS
    for candidate in candidates:
        try:
            text = raw.decode(candidate).removeprefix("\ufeff")
        except (UnicodeError, LookupError):
            continue
        if _BINARY.search(text):
            raise InputError(f"{source} is not a text table, NetCDF, xlsx or MATLAB file, or it is damaged.")
        return Decoded(text.removesuffix(_DOS_END_OF_FILE), candidate)
    raise InputError(f"{source} cannot be read as {encoding}. Name its encoding with --encoding.")
