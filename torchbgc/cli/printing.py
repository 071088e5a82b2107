"""What the commands print."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchbgc.results.run import Run


def show_run(run: Run, as_json: bool) -> None:
    print(json.dumps(run.summary().to_dict(), allow_nan=False) if as_json else run.summary())


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _lines(key: str, value: object) -> list[str]:
    if not isinstance(value, Mapping):
        return [f"- {item}" for item in value] if isinstance(value, list) else [f"{key}: {_cell(value)}"]
    if not all(isinstance(row, Mapping) for row in value.values()):
        return [f"{key}: " + ", ".join(f"{name} {_cell(item)}" for name, item in value.items())]
    columns = list(dict.fromkeys(column for row in value.values() for column in row))
    rows = [
        [key.upper(), *columns],
        *([name, *(_cell(row.get(column)) for column in columns)] for name, row in value.items()),
    ]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)] if value else []


def show_findings(findings: Mapping[str, object], as_json: bool) -> None:
    """A dict of dicts prints as a table."""
    print(
        json.dumps(findings)
        if as_json
        else "\n".join(line for item in findings.items() for line in _lines(*item)).strip()
    )
