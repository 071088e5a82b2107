"""The one loop that runs every method, with progress, interruption, checkpoints and workers."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from torchbgc.errors import InputError
from torchbgc.kernels.philox import random_source
from torchbgc.methods.base import Check, Context, Method, Outcome, State, Status
from torchbgc.methods.migrations import from_format_1
from torchbgc.methods.packing import pack, require_storable, unpack
from torchbgc.results.checkpoint import Checkpoint
from torchbgc.results.progress import Pace, Progress, in_words
from torchbgc.workers import Workers

#: The checkpoint's entry for how many steps were taken. No field of a state can have this name.
_STEPS = "steps taken"
_INTERRUPTED = Check(
    "finished",
    False,
    "The run was interrupted before it finished. Continue it with the same command and --resume.",
)


@dataclass(frozen=True)
class Driver:
    seed: int
    checkpoint: Checkpoint
    workers: Workers
    progress: Progress

    def run(self, method: Method[State], identity: Mapping[str, object]) -> Outcome:
        """Step until the method has finished or the user interrupts.

        A checkpoint is resumed only if it was made under the same `identity`.
        """
        identity = joined(identity, method.identity, "method")
        require_storable(method.state_type)
        with self.progress.bar() as show:
            resumed = self._load(method, identity)
            if resumed is None:
                show("Finding starting points", 0, 1)
                resumed = method.init(self.context("start")), 0
            state, steps = resumed

            with _listening(can_save=self.checkpoint.path is not None) as stop:
                status = _status(method, state)
                pace = Pace()
                warned = _Warned(self.progress.say)
                while not status.finished and not (stop.is_set() and steps > 0):
                    show(status.stage, status.done, status.total)
                    state = method.step(state, self.context("step", steps))
                    steps += 1
                    if self.checkpoint.due:
                        self._save(method, identity, state, steps)
                    status = _status(method, state)
                    warned.if_beyond(status, pace)
                self._save(method, identity, state, steps)
        outcome = _requiring_checks(method.name, method.finish(state, self.context("draws")))
        if status.finished:
            return outcome
        return replace(
            outcome, checks=[_INTERRUPTED, *outcome.checks], facts={**outcome.facts, "interrupted": True}
        )

    def context(self, *purpose: int | str) -> Context:
        return Context(random_source(self.seed, *purpose), self.seed, self.workers)

    def _save(self, method: Method[State], identity: Mapping[str, object], state: State, steps: int) -> None:
        if self.checkpoint.path is not None:
            self.checkpoint.save(identity, {**pack(state, method.state_type), _STEPS: np.array(steps)})

    def _load(self, method: Method[State], identity: Mapping[str, object]) -> tuple[State, int] | None:
        stored = self.checkpoint.load(identity)
        if stored is None:
            return None
        if stored.format == 1:
            return from_format_1(method, stored.entries, identity)
        return unpack(stored.entries, method.state_type), int(stored.entries[_STEPS])


class _Warned:
    """Says that a run will pass its budget: once on a wild guess, and once with the time that it needs."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._of_a_guess = self._of_the_time = False

    def if_beyond(self, status: Status, pace: Pace) -> None:
        beyond = status.beyond
        if beyond is None or self._of_the_time:
            return
        seconds = pace.seconds_until(beyond.needed, status.done)
        if beyond.is_wild_guess:
            if not self._of_a_guess:
                self._say("The likelihood is so noisy that the chains may never agree. Use more --particles.")
            self._of_a_guess = True
        elif seconds is not None:
            self._say(
                f"At this rate it needs about {in_words(seconds)} more to converge, beyond its budget. "
                f"It will stop sooner, and can then go on with {beyond.flags}."
            )
            self._of_the_time = True


def joined(identity: Mapping[str, object], more: Mapping[str, object], owner: str) -> dict[str, object]:
    """Both identities. A name that is taken gets its owner's name before it, so that no setting is hidden."""
    return {**identity, **{f"{owner}'s {name}" if name in identity else name: more[name] for name in more}}


def _status(method: Method[State], state: State) -> Status:
    status = method.status(state)
    if not isinstance(status, Status):
        raise InputError(f"`status` of {method.name} must return a Status, not a {type(status).__name__}.")
    return status


def _requiring_checks(name: str, outcome: Outcome) -> Outcome:
    if not isinstance(outcome, Outcome):
        raise InputError(f"`finish` of {name} must return an Outcome, not a {type(outcome).__name__}.")
    if outcome.checks or outcome.markov_chains:
        return outcome
    problem = f"The method {name} has no checks, so nothing shows that its result is right."
    return replace(outcome, checks=[Check("has checks", False, problem)])


@contextmanager
def _listening(can_save: bool) -> Iterator[threading.Event]:
    """Ctrl-C sets the event, so that the loop can stop between steps. A second one stops at once.

    SIGTERM does the same, unless there is nothing to save. Only the main thread can listen.
    """
    stop = threading.Event()

    def handle(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    numbers = []
    if threading.current_thread() is threading.main_thread():
        numbers = [signal.SIGINT, signal.SIGTERM] if can_save else [signal.SIGINT]
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
