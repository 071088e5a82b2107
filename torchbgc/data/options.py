"""What a user can say about their files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torchbgc.errors import InputError, unknown


@dataclass(frozen=True)
class Reading:
    """Options for reading files. Each settles something that a file can leave open."""

    #: The column for each of the model's names, and for `time`, a part of it such as `month`, or a place.
    map: Mapping[str, str] = field(default_factory=dict)
    #: Units by model name or column. They override the file's. The name of a column gives them row by row.
    units: Mapping[str, str] = field(default_factory=dict)
    #: By model name, in the file's units. Smaller values, zeros among them, are censored.
    detection_limit: Mapping[str, float] = field(default_factory=dict)
    #: Keep only the rows whose column equals this, or one of '1,2', or lies in a range such as '0:20'.
    where: Mapping[str, str] = field(default_factory=dict)
    #: More marks for a missing value.
    missing: Sequence[str] = ()
    #: "dmy", "mdy" or "ymd".
    date_order: str | None = None
    #: The decimal mark.
    decimal: str | None = None
    #: The encoding of a text file.
    encoding: str | None = None
    #: The sheet of a workbook.
    sheet: str | None = None
    #: The date of day 0, for times that are plain numbers.
    origin: str | None = None
    #: The longest gap in forcing to bridge, in days.
    max_gap: float | None = None
    #: Columns that are to take no part in the reading.
    ignore: Sequence[str] = ()

    def __post_init__(self) -> None:
        if isinstance(self.ignore, str):
            object.__setattr__(self, "ignore", (self.ignore,))
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(unknown("date order", str(self.date_order), ["dmy", "mdy", "ymd"]))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not '{self.decimal}'.")
        for name, limit in self.detection_limit.items():
            if not 0 <= limit < float("inf"):
                raise InputError(f"The detection limit of {name} must be 0 or more, not {limit}.")
