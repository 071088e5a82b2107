"""What an observation's numbers can be: constants, names in the model, or columns of the data."""

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torchbgc.errors import ModelError
from torchbgc.modelling.values import Values


@dataclass(frozen=True)
class FromData:
    """A number for each row, from this column of the observations. In an observation it is `v[self.field]`.

    An `absolute` one is in the units of the measured values, and is converted as they are. A Gaussian or
    Student error is that unasked. For a log-normal error it means an SD that has yet to be made relative.
    """

    column: str
    absolute: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or not self.column:
            raise ModelError(f"FromData takes the name of a column, not {self.column!r}.")


#: A number, the name of a parameter or a state, or a column.
Setting = float | str | FromData


def value_of(setting: Setting, v: Values, like: Tensor) -> Tensor:
    return v[setting] if isinstance(setting, str | FromData) else torch.full_like(like, setting)


def require_positive_setting(setting: object, what: str) -> None:
    if isinstance(setting, str | FromData):
        return
    is_number = isinstance(setting, Real) or isinstance(setting, Tensor) and setting.numel() == 1
    if not is_number:
        raise ModelError(f"{what} must be a number, the name of a parameter, or a FromData, not {setting!r}.")
    if not 0 < float(setting) <= math.inf:  # type: ignore[arg-type]
        raise ModelError(f"{what} must be positive, not {setting}.")
