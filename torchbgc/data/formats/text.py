"""A text file, read by its data centre's rules if it has any."""

from torchbgc.data.formats import erddap, odv, pangaea, seabass, seabird, woce
from torchbgc.data.formats.decoding import decode
from torchbgc.data.formats.delimited import split_text
from torchbgc.data.formats.layout import tables_from_sheet
from torchbgc.data.options import Reading
from torchbgc.data.table import Table

#: Each has a pattern, SIGNATURE, and a function, `read`.
_FORMATS = (seabass, woce, odv, seabird, pangaea, erddap)
#: A format shows itself within this many characters, which allows for a long list of comments.
_SIGNATURE_LENGTH = 500_000


def tables_from_text(raw: bytes, source: str, reading: Reading) -> list[Table]:
    text, notes = decode(raw, source, reading.encoding)
    known = next((module for module in _FORMATS if module.SIGNATURE.search(text, 0, _SIGNATURE_LENGTH)), None)
    if known:
        tables = known.read(text, source, reading)
    else:
        tables = tables_from_sheet(split_text(text, source), source, reading)
    tables[0].notes[:0] = notes
    return tables
