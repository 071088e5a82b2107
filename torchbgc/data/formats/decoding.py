"""From the bytes of a text file to its characters."""

import codecs
import re
from typing import NamedTuple

from torchbgc.errors import InputError

#: UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: UTF-16 shows in every line, so the start of the file is enough to tell.
_SAMPLE_BYTES = 2000
#: Control characters, which a text table does not hold.
_BINARY = [chr(code) for code in (*range(0x09), *range(0x0E, 0x1A))]
_DOS_END_OF_FILE = "\x1a"
#: Bytes that are not UTF-8, as Python escapes them.
_STRAY = re.compile("[\udc80-\udcff]")
#: Western languages put accents on single letters. Other scripts fill whole words with high bytes.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")
_OTHER_ENCODINGS = ["cp1251", "cp1253", "cp932", "gb18030", "big5", "cp949", "euc_jp", "koi8_r"]
#: Each escaped byte as Windows reads it in the West, or else as Latin-1 does.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


class Decoded(NamedTuple):
    #: Its lines end in a line feed alone.
    text: str
    #: What was guessed.
    notes: list[str]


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


def _guessed(raw: bytes) -> Decoded:
    """UTF-8 wherever that fits, so that one pasted byte does not change the rest of a file."""
    text = raw.decode("utf-8", "surrogateescape")
    stray = None if text.isascii() else _STRAY.search(text)
    if stray is None:
        return Decoded(text, [])
    strays = len(raw) - len(text.encode("utf-8", "ignore"))
    high_bytes = len(raw) - len(text.encode("ascii", "ignore"))
    if strays > high_bytes / 2 and _OTHER_SCRIPT.search(raw):
        from charset_normalizer import from_bytes

        if best := from_bytes(raw, cp_isolation=_OTHER_ENCODINGS).best():
            return Decoded(str(best), [f"read as {best.encoding}"])
    line = text.count("\n", 0, stray.start()) + 1
    mixed = f"read as UTF-8, but for stray bytes of cp1252 ({strays} in all), first on line {line}"
    return Decoded(text.translate(_WESTERN), ["read as cp1252" if strays == high_bytes else mixed])


def decode(raw: bytes, source: str, stated: str | None) -> Decoded:
    """Use the encoding that the user stated, or the evident one, or else guess."""
    encoding = stated or _evident_encoding(raw)
    try:
        text, notes = (raw.decode(encoding), []) if encoding else _guessed(raw)
    except (UnicodeError, LookupError):
        raise InputError(f"{source} cannot be read as {encoding}. Name its encoding with --encoding.") from None
    if any(character in text for character in _BINARY):
        raise InputError(f"{source} is not a text table, NetCDF, xlsx or MATLAB file, or it is damaged.")
    text = text.removeprefix("\ufeff").removesuffix(_DOS_END_OF_FILE)
    return Decoded(text.replace("\r\n", "\n").replace("\r", "\n"), notes)
