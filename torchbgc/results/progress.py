"""Progress and notes, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: A time is told in the largest unit of which it has at least two.
_UNITS = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60}


def in_words(seconds: float) -> str:
    name, length = next((unit for unit in _UNITS.items() if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{seconds / length:,.0f} {name}"


class Pace:
    """How fast a count has risen since it was first told. It is only shown, and never steers a run."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def seconds_until(self, goal: float, done: float) -> float | None:
        now = time.monotonic()
        began, first = self._first = self._first or (now, done)
        return (now - began) * (goal - done) / (done - first) if done > first else None


class Progress:
    def __init__(self, shown: bool = False) -> None:
        self.shown = shown

    def say(self, text: str) -> None:
        if self.shown:
            print(text, file=sys.stderr, flush=True)

    @contextmanager
    def bar(self) -> Iterator[Callable[[str, float, float], None]]:
        """Yields `update(stage, done, total)`. Away from a terminal, each new stage is one line.

        A total of 0 is not yet known.
        """
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, TextColumn, TimeElapsedColumn
        from rich.progress import Progress as Bar

        console = Console(stderr=True, force_jupyter=False)
        live = self.shown and console.is_terminal
        columns = (
            *Bar.get_default_columns()[:2],
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[left]}"),
        )
        bar = Bar(*columns, console=console, transient=True, redirect_stdout=False)
        task = bar.add_task("", left="")
        paces: dict[str, Pace] = {}

        def update(stage: str, done: float, total: float) -> None:
            if not live and stage not in paces:
                self.say(f"{stage} ...")
            seconds = paces.setdefault(stage, Pace()).seconds_until(total, done)
            left = f"about {in_words(seconds)} left" if total and seconds is not None else ""
            bar.update(task, description=stage, completed=done, left=left)
            bar.tasks[0].total = total or None

        if live:
            bar.start()
        try:
            yield update
        finally:
            if live:
                bar.stop()
