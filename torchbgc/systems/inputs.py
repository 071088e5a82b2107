"""The data that a user names for a run, before any of it is read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading

#: The column that tells a model's sites apart, or their names.
Sites = str | Sequence[str] | None


@dataclass(frozen=True)
class Inputs:
    obs: Source = None
    forcing: Source = None
    start: Moment = None
    end: Moment = None
    reading: Reading = field(default_factory=Reading)
    sites: Sites = None
