"""Progress and notes, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    def __init__(self, shown: bool = False) -> None:
        self.shown = shown

    def say(self, text: str) -> None:
        if self.shown:
            print(text, file=sys.stderr, flush=True)

    @contextmanager
    def bar(self) -> Iterator[Callable[[str, float, float], None]]:
        """Yields `update(stage, done, total)`. Away from a terminal, each new stage is one line."""
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, TimeElapsedColumn
        from rich.progress import Progress as Bar

        console = Console(stderr=True, force_jupyter=False)
        stages = [""]
        live = self.shown and console.is_terminal
        columns = (*Bar.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
        bar = Bar(*columns, console=console, transient=True, redirect_stdout=False)
        task = bar.add_task("")

        def update(stage: str, done: float, total: float) -> None:
            bar.update(task, description=stage, completed=done, total=total)
            if not live and stage != stages[-1]:
                stages.append(stage)
                self.say(f"{stage} ...")

        if live:
            bar.start()
        try:
            yield update
        finally:
            if live:
                bar.stop()
