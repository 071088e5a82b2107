"""Smoothed states, by running the filter twice.

The first pass keeps only who descended from whom. The noise is counter-based, so the second pass
repeats the first exactly, and keeps the states of the chosen particles alone. For a single path,
a fused kernel need repeat only the particles on that path.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbgc.kernels.philox import Stream
from torchbgc.likelihoods.bootstrap import ParticleFilter
from torchbgc.likelihoods.resampling import stratified
from torchbgc.systems.box.fused import FusedPropagator
from torchbgc.systems.box.propagator import Ensemble, Recording

#: Sees the row, the ensemble at its time, and the log-weights from before that row.
Watcher = Callable[[int, Ensemble, Tensor], None]
#: The replay records all particles for this many segments at a time, or fewer if they pass this many numbers.
#: More would save few launches, and cost memory.
_SEGMENTS_AT_ONCE, _NUMBERS_AT_ONCE = 16, 2**24
#: The lag grows until fewer distinct ancestors than this share of the draws are left, when bands get ragged.
_DISTINCT_SHARE = 0.25
#: It stops at this many rows in any case, so that the time does not grow with the square of the rows.
_LONGEST_LAG = 100


class _Genealogy(NamedTuple):
    #: For each row, the particle that each position took when it was resampled.
    ancestors: list[Tensor]
    #: Particles drawn by weight at the end, and before that at each row if they were wanted.
    choices: list[Tensor]


def draw_paths(filter_: ParticleFilter, parameters: Tensor, keys: Tensor) -> Tensor:
    """One whole path from each set's filter, as [segments, states, sets]."""
    _require_room(filter_)
    size = filter_.sets_at_once(_genealogy_bytes(filter_))
    # Eager tensors round by their shapes, and chaos would magnify that, so they must repeat the whole ensemble.
    replay = _replay_lineages if isinstance(filter_.propagator, FusedPropagator) else _replay_all
    paths = []
    for some, their_keys in zip(parameters.split(size), keys.split(size), strict=True):
        ensemble = filter_.ensemble(some, their_keys)
        if filter_.is_native and len(filter_.propagator.timeline.stops):
            genealogy = _native_pass(filter_, ensemble)
        else:
            genealogy = _first_pass(filter_, ensemble.copy(), draws=1, at_each_row=False)
        paths.append(replay(filter_, ensemble, _whole_lineages(genealogy)))
    return _of_the_model(filter_, torch.cat(paths, 2))


def smooth(
    filter_: ParticleFilter, parameters: Tensor, keys: Tensor, draws: int, watch: Watcher | None = None
) -> Tensor:
    """Fixed-lag smoothing of one set, as [segments, states, draws].

    Each time looks as far ahead as it can before its ancestors run thin, so long series do not collapse.
    The draws are right at each time, but are not joined up into paths.
    """
    _require_room(filter_)
    ensemble = filter_.ensemble(parameters, keys)
    genealogy = _first_pass(filter_, ensemble.copy(), draws, at_each_row=True, watch=watch)
    return _of_the_model(filter_, _replay_all(filter_, ensemble, _lagged_lineages(genealogy)))


def _of_the_model(filter_: ParticleFilter, paths: Tensor) -> Tensor:
    """Without the state that a guide adds."""
    return paths[:, :-1] if filter_.guides else paths


def _genealogy_bytes(filter_: ParticleFilter) -> int:
    """For one set."""
    return torch.int32.itemsize * filter_.particles * len(filter_.propagator.timeline.stops)


def _require_room(filter_: ParticleFilter) -> None:
    advice = "Use fewer --particles, or a shorter run."
    filter_.propagator.target.require_memory(_genealogy_bytes(filter_), "Smoothing", advice)


def _first_pass(
    filter_: ParticleFilter, ensemble: Ensemble, draws: int, at_each_row: bool, watch: Watcher | None = None
) -> _Genealogy:
    uniforms = filter_.uniforms(ensemble.keys, 0, draws, Stream.CHOOSE_PATH)
    genealogy = _Genealogy([], [])
    for row, offset in enumerate(filter_.offsets(ensemble.keys)):
        before = ensemble.log_weights.clone()
        filter_.move_and_weigh(ensemble, row)
        if watch:
            watch(row, ensemble, before)
        update = filter_.update(ensemble, row, offset)
        genealogy.ancestors.append(update.ancestors.int())
        if at_each_row:
            genealogy.choices.append(stratified(update.weights, uniforms))
    genealogy.choices.append(stratified(ensemble.log_weights.softmax(1), uniforms))
    return genealogy


def _native_pass(filter_: ParticleFilter, ensemble: Ensemble) -> _Genealogy:
    """For one draw, by the kernels that gave the likelihood."""
    rows = len(filter_.propagator.timeline.stops)
    work = filter_.run_native(ensemble.parameters, ensemble.keys, ensemble.guide, rows, keeping_ancestors=True)
    uniforms = filter_.uniforms(ensemble.keys, 0, 1, Stream.CHOOSE_PATH)
    choice = stratified(work.ensemble().log_weights.softmax(1), uniforms)
    return _Genealogy([work.ancestors_at(row) for row in range(rows)], [choice])


def _whole_lineages(genealogy: _Genealogy) -> list[Tensor]:
    """The particles to keep on the way to each row, and after the last: the ancestors of the final choice."""
    kept = [genealogy.choices[-1]]
    for ancestors in reversed(genealogy.ancestors):
        kept.append(ancestors.gather(1, kept[-1]).long())
    return kept[::-1]


def _lagged_lineages(genealogy: _Genealogy) -> list[Tensor]:
    """Likewise, but from the latest choice that still has enough distinct ancestors at that row."""
    kept = list(genealogy.choices)
    for horizon, positions in enumerate(genealogy.choices):
        for row in reversed(range(max(0, horizon - _LONGEST_LAG), horizon)):
            positions = genealogy.ancestors[row].gather(1, positions).long()
            if len(positions.unique()) < _DISTINCT_SHARE * positions.numel():
                break
            kept[row] = positions
    return kept


def _replay_lineages(filter_: ParticleFilter, whole: Ensemble, lineages: list[Tensor]) -> Tensor:
    """One particle for each set, which takes the numbers of its lineage in turn."""
    propagator = filter_.propagator
    timeline = propagator.timeline
    ensemble = propagator.ensemble(whole.parameters, whole.keys, 1, whole.guide)
    row_of_each_segment = np.searchsorted(timeline.stops, np.arange(len(timeline.times)), side="right")
    places = propagator.target.tensor(row_of_each_segment, torch.int64)
    ensemble.first_numbers = torch.cat(lineages, 1)[:, places].contiguous()
    return propagator.whole_run(ensemble)


def _replay_all(filter_: ParticleFilter, ensemble: Ensemble, kept: list[Tensor]) -> Tensor:
    propagator = filter_.propagator
    offsets = filter_.offsets(ensemble.keys)
    timeline = propagator.timeline
    size, sets, particles = ensemble.states.shape
    segments = len(timeline.times)
    paths = ensemble.states.new_empty(segments, size, sets, kept[0].shape[1])

    chunk = max(1, min(_SEGMENTS_AT_ONCE, _NUMBERS_AT_ONCE // ensemble.states.numel()))
    slots = torch.arange(segments, device=paths.device) % chunk
    ring = ensemble.states.new_empty(chunk, size, sets, particles)
    for row, stop in enumerate([*timeline.stops.tolist(), segments]):
        for begin in range(timeline.first_segment(row), stop, chunk):
            end = min(begin + chunk, stop)
            propagator.advance(ensemble, begin, end, record=Recording(slots, ring.flatten(2)))
            chosen = ring.gather(3, kept[row].expand(chunk, size, -1, -1))
            paths[begin:end] = chosen[slots[begin:end]]
        if row < len(timeline.stops):
            propagator.advance(ensemble, stop, stop, row)  # no segment is left to run, so this only weighs
            filter_.update(ensemble, row, offsets[row])
    return paths.flatten(2).cpu()
