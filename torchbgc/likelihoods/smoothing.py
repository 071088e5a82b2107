"""Smoothed states, by running the filter twice.

The first pass keeps only who descended from whom. The noise is counter-based, so the second pass
repeats the first exactly, and keeps the states of the chosen particles alone.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbgc.kernels.philox import Stream
from torchbgc.likelihoods.particle import ParticleFilter
from torchbgc.likelihoods.resampling import stratified
from torchbgc.systems.box.propagator import Ensemble

#: Sees the row, the ensemble at its time, and the log-weights from before that row.
Watcher = Callable[[int, Ensemble, Tensor], None]
_CHUNK = 16
#: The adaptive lag grows until fewer distinct ancestors than this share of the draws are left.
_DISTINCT_SHARE, _LONGEST_LAG = 0.25, 100


def _genealogy(
    filter_: ParticleFilter, ensemble: Ensemble, draws: int, watch: Watcher | None
) -> tuple[list[Tensor], list[Tensor]]:
    """Each row's ancestors, and a weighted choice of particles at each row and at the end."""
    propagator, ancestors, choices = filter_.propagator, [], []
    uniforms = filter_.uniforms(ensemble.keys, 0, draws, Stream.CHOOSE_PATH)
    for row, stop in enumerate(propagator.timeline.stops):
        before = ensemble.log_weights.clone()
        propagator.advance(ensemble, filter_.begin(row), int(stop), row)
        if watch:
            watch(row, ensemble, before)
        update = filter_.update(ensemble, row)
        ancestors.append(update.ancestors.int())
        choices.append(stratified(update.weights, uniforms))
    return ancestors, [*choices, stratified(ensemble.log_weights.softmax(1), uniforms)]


def _lineages(ancestors: list[Tensor], choices: list[Tensor], adaptive: bool) -> list[Tensor]:
    """The particles to keep between each row and the one before."""
    kept = list(choices)
    for horizon in range(1, len(choices)) if adaptive else [len(ancestors)]:
        positions = choices[horizon]
        for row in reversed(range(max(0, horizon - _LONGEST_LAG) if adaptive else 0, horizon)):
            positions = ancestors[row].gather(1, positions).long()
            if adaptive and len(positions.unique()) < _DISTINCT_SHARE * positions.numel():
                break
            kept[row] = positions
    return kept


def _replay(filter_: ParticleFilter, ensemble: Ensemble, kept: list[Tensor]) -> Tensor:
    propagator, (size, sets, particles) = filter_.propagator, ensemble.states.shape
    stops = [*map(int, propagator.timeline.stops), len(propagator.timeline.times)]
    paths = ensemble.states.new_empty(stops[-1], size, sets, kept[0].shape[1])
    chunk = max(1, min(_CHUNK, 2**24 // ensemble.states.numel()))
    buffer = ensemble.states.new_empty(chunk, size, sets * particles)
    slots = torch.arange(stops[-1], device=buffer.device) % chunk
    for row, stop in enumerate(stops):
        for begin in range(filter_.begin(row), stop, chunk):
            end = min(begin + chunk, stop)
            propagator.advance(ensemble, begin, end, record=(slots, buffer))
            chosen = buffer.view(chunk, size, sets, particles).gather(3, kept[row].expand(chunk, size, -1, -1))
            paths[begin:end] = chosen[slots[begin:end]]
        if row < len(stops) - 1:
            propagator.advance(ensemble, stop, stop, row)
            filter_.update(ensemble, row)
    return paths.flatten(2)


def _twice(
    filter_: ParticleFilter, parameters: Tensor, keys: Tensor, draws: int, adaptive: bool, watch: Watcher | None
) -> Tensor:
    first = filter_.propagator.ensemble(parameters, keys, filter_.particles)
    kept = _lineages(*_genealogy(filter_, first, draws, watch), adaptive)
    return _replay(filter_, filter_.propagator.ensemble(parameters, keys, filter_.particles), kept)


def _genealogy_bytes(filter_: ParticleFilter) -> int:
    size = 4 * filter_.particles * len(filter_.propagator.timeline.stops)
    filter_.propagator.target.require_memory(size, "Smoothing", "Use fewer --particles, or a shorter run.")
    return size


def draw_paths(filter_: ParticleFilter, parameters: Tensor, keys: Tensor) -> Tensor:
    """One whole path from each set's filter, as [segments, states, sets].

    With the keys that PMMH accepted, these are exact draws from the joint posterior.
    """
    size = filter_.sets_at_once(_genealogy_bytes(filter_))
    batches = zip(parameters.split(size), keys.split(size), strict=True)
    return torch.cat([_twice(filter_, some, their_keys, 1, False, None) for some, their_keys in batches], 2)


def smooth(
    filter_: ParticleFilter, parameters: Tensor, keys: Tensor, draws: int, watch: Watcher | None = None
) -> Tensor:
    """Fixed-lag smoothing of one set, as [segments, states, draws].

    Each time looks as far ahead as it can before its ancestors run thin, so long series do not collapse.
    The draws are right at each time, but are not joined up into paths.
    """
    _genealogy_bytes(filter_)
    return _twice(filter_, parameters, keys, draws, True, watch)
