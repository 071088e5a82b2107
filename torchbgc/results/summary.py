"""A run's summary, and how it is shown as text, as JSON and in a notebook."""

import html
import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbgc.results.coverage import INHERITED, in_words

_LINE = 100
#: The first table has these of a parameter's columns, which are the answer. The second has all others.
_ANSWER = ("median", "estimate", "standard_error", "2.5%", "97.5%", "truth", "covered")
#: The columns that hold words, and not numbers.
WORDS = ("units", "meaning")
_FORMS = {
    "r_hat": ".3f",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "geweke": ".2f",
    "sd/prior": ".2f",
    "tau": ".1f",
    "mcse": ".2g",
    "count": ".0f",
    "inside_95": ".0f",
}


class EarlierRun(NamedTuple):
    """The run that a forecast starts from."""

    title: str
    facts: dict[str, Any]
    #: What it read, in words.
    read: list[str]


@dataclass
class Summary:
    """What a run found, and whether it can be trusted. It prints as text, and shows in a notebook."""

    title: str
    #: Reasons not to trust the run, in plain words.
    problems: list[str] = field(default_factory=list)
    #: Other things to know.
    notes: list[str] = field(default_factory=list)
    #: Single results, such as `log_evidence`.
    facts: dict[str, Any] = field(default_factory=dict)
    #: One row for each parameter. It is empty if the posterior does not exist.
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: A table of anything but parameters, such as the scores of a forecast.
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: The names of the checks that ran, whether or not they passed. The verdict covers nothing else.
    checks: list[str] = field(default_factory=list)
    #: The `units` and the `meaning` of each row of `table`, which holds only numbers.
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: For a forecast, the `title`, the `facts` and what was `read` of the run that it starts from.
    earlier_run: EarlierRun | None = None

    @property
    def trusted(self) -> bool:
        """Whether checks ran, and all of them passed."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """`trusted`, as a sentence."""
        return "The checks found no reason to distrust this run." if self.trusted else "Do not trust this run."

    def to_dict(self) -> dict[str, Any]:
        """For JSON, which has no NaN or infinity: those become null, and minus infinity "-inf"."""
        tables = {"parameters": self.table, "labels": self.labels, "scores": self.scores}
        verdict = {"trusted": self.trusted, "checks": in_words(self.checks), "warnings": self.problems}
        whole = {**self.facts, **verdict, "notes": self.notes}
        whole |= {name: table.to_dict("index") for name, table in tables.items()}
        if self.earlier_run:
            whole["earlier_run"] = self.earlier_run._asdict()
        text = json.dumps(whole)
        return json.loads(text, parse_constant=lambda word: "-inf" if word == "-Infinity" else None)

    def shown_checks(self) -> list[str]:
        """A sentence for the run's own checks, and one for those of the run that a forecast starts from."""
        own = [name for name in self.checks if not name.startswith(INHERITED)]
        earlier = [name.removeprefix(INHERITED) for name in self.checks if name.startswith(INHERITED)]
        lists = {"Checked": own, "Checked in the run that this forecast starts from": earlier}
        lines = [f"{opening}: {'; '.join(in_words(names))}." for opening, names in lists.items() if names]
        return [*lines[:-1], f"{lines[-1]} Nothing else was checked."] if lines else []

    def shown_facts(self) -> list[str]:
        """A line for this run, and one for the run that a forecast starts from."""
        lines = [_in_a_line(self.facts)]
        if self.earlier_run:
            lines.append(f"It starts from {self.earlier_run.title}: {_in_a_line(self.earlier_run.facts)}")
        return lines

    def shown_convergence(self) -> list[str]:
        """A sentence, if the draws are chains that are long enough to judge."""
        if "r_hat" not in self.table or self.table["r_hat"].isna().any():
            return []
        r_hat, effective = self.table["r_hat"].max(), self.table["ess_bulk"].min()
        return [f"The posterior's largest R-hat is {r_hat:.3f}, and its least bulk ESS is {effective:,.0f}."]

    def shown_tables(self) -> dict[str, pd.DataFrame]:
        """By their headings, with each cell as text."""
        answer = self.table[[column for column in _ANSWER if column in self.table]]
        labels = self.labels.replace({"units": {"1": ""}})  # which is also what undeclared units are
        labels = labels.loc[:, (labels != "").any()]
        tables = {
            "Parameters, with 95% intervals": answer.join(labels),
            "Statistics of the draws": self.table.drop(columns=answer.columns),
            "Scores": self.scores,
        }
        return {heading: table.apply(_as_text) for heading, table in tables.items() if not table.empty}

    def __repr__(self) -> str:
        lines = [self.title, *(textwrap.fill(line, _LINE) for line in self.shown_facts())]
        lines += [f"\n{heading}\n{_aligned(table)}" for heading, table in self.shown_tables().items()]
        lines += ["", *map(_wrapped, self.notes + self.shown_checks() + self.shown_convergence()), self.verdict]
        bulleted = textwrap.TextWrapper(_LINE, initial_indent="- ", subsequent_indent="  ")
        return "\n".join([*lines, *map(bulleted.fill, self.problems)])

    def _repr_html_(self) -> str:
        facts = "<br>".join(map(html.escape, self.shown_facts()))
        items = "".join(f"<li>{html.escape(line)}</li>" for line in self.problems + self.notes)
        parts = [f"<p><b>{html.escape(self.title)}</b>: {facts}</p>"]
        parts += [f"<p><b>{self.verdict}</b></p><ul>{items}</ul>"]
        parts += [f"<p>{html.escape(line)}</p>" for line in self.shown_convergence() + self.shown_checks()]
        parts += [f"<p><b>{heading}</b></p>{table.to_html()}" for heading, table in self.shown_tables().items()]
        return "".join(parts)


def _in_a_line(facts: Mapping[str, object]) -> str:
    shown = {name: f"{value:.6g}" if isinstance(value, float) else value for name, value in facts.items()}
    return ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in shown.items())


def words_and_flags(note: str) -> tuple[str, str]:
    """A note may end in a colon, and then flags to type."""
    words, colon, flags = note.partition(": --")
    return (f"{words}:", f"--{flags}") if colon else (note, "")


def _wrapped(note: str) -> str:
    """Flags to type stay on one line, so that they can be copied."""
    words, flags = words_and_flags(note)
    return textwrap.fill(words, _LINE) + (f"\n    {flags}" if flags else "")


def _as_text(column: pd.Series) -> pd.Series:
    form = _FORMS.get(str(column.name), ".4g")

    def shown(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return "-" if np.isnan(cell) else format(cell, form)

    return column.map(shown)


def _aligned(table: pd.DataFrame) -> str:
    """Words stand to the left, and numbers to the right."""
    columns = []
    for name, cells in [("", table.index), *table.items()]:
        texts = [str(name), *map(str, cells)]
        pad = str.ljust if name in ("", *WORDS) else str.rjust
        width = max(map(len, texts))
        columns.append([pad(text, width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
