"""What the figures share: colours, panels, labels and axes."""

from __future__ import annotations

import io
import re
import textwrap
import threading
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

import numpy as np
import xarray as xr

from torchbgc.errors import InputError, unknown
from torchbgc.modelling.time_units import unit_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

#: An axis of elements is labelled at so many.
_MOST_NAMES, _MOST_NUMBERS = 12, 5
#: A figure of more rows does not fit a screen, so some rows repeat the labels of their shared axis.
_MOST_UNLABELLED_ROWS, _LABEL_EVERY = 5, 3
# Okabe and Ito's colours, which stay distinct with any common colour blindness
PRIOR, POSTERIOR, FORECAST, TRUTH, DATA = "#999999", "#0072B2", "#E69F00", "#D55E00", "#000000"
CYCLE = (POSTERIOR, FORECAST, "#009E73", "#CC79A7", "#56B4E9", TRUTH)
#: Matplotlib's figures share their text layout and its parser, so one is drawn at a time.
DRAWING = threading.RLock()


class _Sharing(TypedDict, total=False):
    """How panels share their axes and the figure's height, as in `Figure.subplots`."""

    sharex: bool | Literal["col"]
    sharey: bool
    height_ratios: Sequence[float]


@cache
def _figure_class() -> type[Figure]:
    from matplotlib.figure import Figure

    class Shown(Figure):
        """Shows itself in a notebook, with no need for pyplot or a display."""

        def _repr_png_(self) -> bytes:
            return png(self)

    return Shown


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with DRAWING:
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def panels(
    count: int, columns: int = 1, height: float = 1.9, width: float = 9.0, **sharing: Unpack[_Sharing]
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _figure_class()(figsize=(width, rows * height + 0.6), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
    if sharing.get("sharex") is True and rows > _MOST_UNLABELLED_ROWS:
        for place, axis in enumerate(axes):
            if place // columns % _LABEL_EVERY == _LABEL_EVERY - 1:
                axis.tick_params(labelbottom=True)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def literal(text: object) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def label(variable: xr.DataArray, name: object = None) -> str:
    units = variable.attrs.get("units", "1")
    raised = re.sub(
        r"(?<=[a-z)])-?\d(?![.\d])", lambda m: m[0].translate(str.maketrans("-123", "⁻¹²³")), units
    ).replace("degC", "°C")
    return literal(
        f"{name or variable.name}" + ("" if units == "1" else "\n" + textwrap.fill(f"({raised})", 24))
    )


def chosen(group: xr.Dataset, names: Sequence[str] | None) -> list[str]:
    known = list(map(str, group.data_vars))
    for name in (names := [names] if isinstance(names, str) else list(names or known)):
        if name not in known:
            raise InputError(unknown("variable in this run", name, known))
    return names


def time_axis(axis: Axes, times: xr.DataArray, narrow: bool = False) -> None:
    from matplotlib import dates

    if times.dtype.kind == "M":
        axis.xaxis.set_major_locator(
            locator := dates.AutoDateLocator(minticks=2 if narrow else 4, maxticks=5 if narrow else 9)
        )
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.set_xlabel(unit_named(times.attrs.get("units", "d")) or "day")


def element_axis(axis: Axis, variable: xr.DataArray, dims: Sequence[str]) -> None:
    """Its places are the elements in turn, and some are labelled with their coordinates."""
    named = [dim for dim in dims if not re.search(r"_dim_\d+$", dim)]
    axis.set_label_text(literal(", ".join(dims) if len(named) == len(dims) else "element"), fontsize=8)
    each = [
        [f"{one:.3g}" if isinstance(one, float) else str(one) for one in variable[dim].values.tolist()]
        for dim in dims
    ]
    labels = [literal(", ".join(one)) for one in product(*each)]
    most = _MOST_NAMES if variable[dims[0]].dtype.kind in "UO" else _MOST_NUMBERS
    stride = -(-len(labels) // most)
    axis.set_ticks(range(0, len(labels), stride), labels[::stride])


def spans_decades(values: np.ndarray, ratio: float) -> bool:
    low, high = np.nanquantile(values, [0.02, 0.98])
    return bool(low > 0 and high / low > ratio)


def plain_log(axis: Axes, which: str = "y") -> None:
    """A log axis labelled 0.1, 0.3, 1 rather than in powers. Call it once the limits are set."""
    from matplotlib import ticker

    low, high = getattr(axis, f"get_{which}lim")()
    scale, ratio = getattr(axis, f"{which}axis"), high / low
    scale.set_major_locator(
        ticker.LogLocator(
            subs=(1,) if ratio > 150 else (1, 3) if ratio > 20 else (1, 2, 5),
            numticks=8 if which == "y" or ratio < 1e4 else 3,
        )
        if ratio > 5
        else ticker.MaxNLocator(3)
    )
    scale.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    scale.set_minor_locator(ticker.NullLocator())


def legend(figure: Figure) -> None:
    entries = {
        text: handle
        for axis in figure.axes
        for handle, text in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return
    figure.legend(
        entries.values(),
        entries,
        loc="outside upper center",
        ncols=4 if len(entries) > 5 else 5,
        frameon=False,
        fontsize=8,
    )
