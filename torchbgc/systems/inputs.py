"""The data that a user names for a run, before any of it is read."""

from dataclasses import dataclass, field

from torchbgc.data.clock import Moment
from torchbgc.data.files import Source
from torchbgc.data.options import Reading


@dataclass(frozen=True)
class Inputs:
    obs: Source = None
    forcing: Source = None
    start: Moment = None
    end: Moment = None
    reading: Reading = field(default_factory=Reading)
