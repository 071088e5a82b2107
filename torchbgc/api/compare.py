"""The command `compare`."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from torchbgc.api.recording import derived_run
from torchbgc.errors import InputError
from torchbgc.results.comparing import comparison, require_the_same_data
from torchbgc.results.run import Run, RunLike, open_run
from torchbgc.results.storage import PathLike, check_output


def compare(
    runs: Iterable[RunLike] | Mapping[str, RunLike], *, output: PathLike | None = None, overwrite: bool = False
) -> Run:
    """Rank runs on the same data by their evidence and their one-step-ahead scores.

    A dict names the runs. The table is `summary().scores`.
    """
    path = None if output is None else check_output(output, overwrite)
    named = _named([runs] if isinstance(runs, Run | str | os.PathLike) else runs)
    if len(named) < 2:
        raise InputError(f"`compare` needs two runs or more, and was given {len(named)}.")
    for name, run in named.items():
        if (command := run.tree.attrs["command"]) not in ("sample", "fit", "filter"):
            raise InputError(
                f"{name} is a result of `{command}`. Compare those of `sample`, `fit` or `filter`."
            )
    require_the_same_data(named)
    findings = comparison(named)
    return derived_run("compare", "stored scores", ", ".join(named), {"runs": list(named)}, findings, path)


def _named(runs: Iterable[RunLike] | Mapping[str, RunLike]) -> dict[str, Run]:
    """By their files or their models, and where those are alike, by their places too."""
    if isinstance(runs, Mapping):
        return {str(name): open_run(run) for name, run in runs.items()}
    given = list(runs)
    names = [run.tree.attrs["model"] if isinstance(run, Run) else Path(run).stem for run in given]
    counts = Counter(names)
    return {
        f"{name} ({place})" if counts[name] > 1 else name: open_run(run)
        for place, (name, run) in enumerate(zip(names, given, strict=True), 1)
    }
