"""A model with its vectors taken apart."""

import copy
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import torch

from torchbgc.errors import ModelError, warn
from torchbgc.modelling.base import SETTINGS, Model, State
from torchbgc.modelling.checks import checked_call, probe_value
from torchbgc.modelling.drift import Drift
from torchbgc.modelling.locating import is_built_in, place_of
from torchbgc.modelling.observation import Declared, Observation, columns_of
from torchbgc.modelling.priors import Parameter
from torchbgc.modelling.scalars import declared_only, scalar_parameters
from torchbgc.modelling.shapes import axes_of, element_name, every_part
from torchbgc.modelling.time_units import time_unit_of
from torchbgc.modelling.values import Changes, Values, precision_of
from torchbgc.modelling.vectors.memberwise import Memberwise, elements_of, one_element
from torchbgc.modelling.vectors.probing import Trial, Verdict, judged, tried
from torchbgc.modelling.vectors.vector import as_vector

_WITH_NOISE = ("initial", "before_step", "after_step")
_METHODS = (*_WITH_NOISE, "rates", "diagnose", "outputs")


class _OnScalars:
    """A method that is written with vectors. It passes for that method where an error is shown."""

    def __init__(self, method: Callable[..., Any], memberwise: Memberwise) -> None:
        self.__wrapped__ = method
        self.memberwise = memberwise
        self.plain_in: frozenset[torch.dtype] = frozenset()

    def __call__(self, *arguments: Any) -> Any:
        v = next(one for one in arguments if isinstance(one, Values))
        if self.plain_in and precision_of(v) in self.plain_in:
            return self.__wrapped__(*arguments)
        return self.taken_apart(self.memberwise(self.__wrapped__, *arguments), arguments)

    def taken_apart(self, result: Any, arguments: tuple[Any, ...]) -> Any:
        raise NotImplementedError


class _ModelMethod(_OnScalars):
    def __init__(self, method: Callable[..., Any], memberwise: Memberwise, has_free_shapes: bool) -> None:
        super().__init__(method, memberwise)
        self.has_free_shapes = has_free_shapes
        #: Those of its latest results.
        self.shapes: dict[str, tuple[int, ...]] = {}

    def taken_apart(self, result: Any, arguments: tuple[Any, ...]) -> Any:
        if not isinstance(result, Mapping):
            kind = "a tensor" if isinstance(result, torch.Tensor) else type(result).__name__
            raise ModelError(f"It must return a dict of states, not {kind}.")
        scalars: dict[str, Any] = {}
        for name, value in result.items():
            shape = self.memberwise.shapes.get(name, ())
            if self.has_free_shapes and not shape and len(as_vector(value).elements) > 1:
                shape = as_vector(value).sizes
            self.shapes[name] = shape
            scalars |= elements_of(name, value, shape)
        return scalars


class _ObservationMethod(_OnScalars):
    def taken_apart(self, result: Any, arguments: tuple[Any, ...]) -> Any:
        state = arguments[[isinstance(one, Values) for one in arguments].index(True) - 1]
        return one_element(result, like=state) + torch.zeros_like(state)


class FlatModel(Model):
    """The same model, in which every parameter, state, output and observation is a scalar, such as 'P[3]'."""

    def __init__(self, written: Model) -> None:
        self.written = written
        self.source = written.name
        for name in (*SETTINGS, "forcing"):
            setattr(self, name, getattr(written, name))
        self.time_unit = time_unit_of(written)
        self.parameters = scalar_parameters(written.parameters, written.coords)
        self.states = self._scalars(written.states)

        parameters = declared_only(written.parameters)
        declared: dict[str, Parameter | State] = {**parameters, **written.states}
        self._shapes = {name: one.shape for name, one in declared.items() if one.shape}
        self._shapes |= {f"{name}_t": self._shapes[name] for name in written.drifting if name in self._shapes}
        weights = {name: one.weights for name, one in parameters.items() if one.weights is not None}
        self._memberwise = Memberwise(self._shapes, weights)
        #: With those of the outputs, once they are known.
        self._all_shapes = dict(self._shapes)
        self.drifting = self._each_element(written.drifting, self._drift_at)
        #: For each drift, the state that holds it.
        self.paths = {
            element_name(name, place): element_name(name if name in written.states else f"{name}_t", place)
            for name in written.drifting
            for place in np.ndindex(self._shape(name))
        }
        paths = self.paths.values()
        self._names = list(
            dict.fromkeys([*self.parameters, *self.states, *self.forcing, *paths, "time", "now"])
        )

        for name in _METHODS:
            setattr(self, name, self._method(name))
        self.has_vectors = any(isinstance(getattr(self, name), _OnScalars) for name in _METHODS)
        self.output_info = self._output_info()
        self.observed = self._each_element(written.observed, self._observation_at)

    def _shape(self, name: str) -> tuple[int, ...]:
        return self._shapes.get(name, ())

    def _scalars(self, states: Mapping[str, State]) -> dict[str, State]:
        scalars = {}
        for name, state in states.items():
            axes = axes_of(name, state.shape, state.dims, self.written.coords)
            for part in every_part(name, axes):
                scalars[part.name] = replace(state, shape=(), dims=(), part=part) if axes else state
        return scalars

    def _method(self, name: str) -> Callable[..., Changes]:
        method = _outputs_of(self.written) if name == "outputs" else getattr(self.written, name)
        if getattr(method, "__func__", None) is getattr(Model, name):
            return method
        on_scalars = _ModelMethod(method, self._memberwise, has_free_shapes=name == "outputs")

        def trial(called: Callable[..., Any]) -> Trial:
            return lambda v, noise, _: called(v, noise) if name in _WITH_NOISE else called(v)

        return self._chosen(on_scalars, trial, self._names)

    def _chosen(
        self, on_scalars: _OnScalars, trial: Callable[[Callable[..., Any]], Trial], names: list[str]
    ) -> Callable[..., Any]:
        """The method as it is written, if it needs no taking apart. The built-in models' do not."""
        method = on_scalars.__wrapped__
        if self._shapes or self._memberwise.weights:
            tried(trial(on_scalars), names)
            return on_scalars
        is_shipped = type(getattr(method, "__self__", None)).__module__.startswith("torchbgc.models.")
        verdict = Verdict(False) if is_shipped else judged(trial(method), trial(on_scalars), names)
        on_scalars.plain_in = verdict.plain_in
        return on_scalars if verdict.has_vectors else method

    def _output_info(self) -> dict[str, State]:
        """Of every output, with the shape that it turns out to have. A name that is taken is no output."""
        found = checked_call(self.outputs, None, Values({name: probe_value() for name in self._names}))
        shapes = getattr(self.outputs, "shapes", None) or dict.fromkeys(found, ())
        declared = {}
        for name, shape in shapes.items():
            if name not in (*self._names, *self._shapes, "chain", "draw"):
                observation = {**self.written.observable, **self.written.observed}.get(name)
                is_positive = getattr(observation, "positive", False) or getattr(observation, "is_count", False)
                state = self.written.output_info.get(name, State(positive=is_positive))
                declared[name] = state if state.shape == shape else replace(state, shape=shape, dims=())
                self._all_shapes[name] = shape
            elif not is_built_in(self.written.outputs):
                warn(f"The output '{name}' is left out, since {self.source} has that name already. Rename it.")
        self._warn_of_misspelt_info(shapes)
        return self._scalars(declared)

    def _warn_of_misspelt_info(self, outputs: Collection[str]) -> None:
        """Entries for no output are otherwise harmless, as when they are inherited."""
        described = self.written.output_info
        for name in described.keys() - set(outputs):
            for meant in get_close_matches(name, set(outputs) - described.keys(), n=1):
                warn(f"`output_info` has '{name}', which is no output. Did you mean '{meant}'?")

    def _each_element(self, table: Mapping[str, Any], at: Callable[[Any, str, tuple[int, ...]], Any]) -> Any:
        """An entry for a vector becomes one for each of its elements."""
        entries = {}
        for name, entry in table.items():
            for place in np.ndindex(self._all_shapes.get(name, ())):
                entries[element_name(name, place)] = at(entry, name, place)
        return entries

    def _named_at(self, piece: Any, fields: list[str], name: str, place: tuple[int, ...]) -> Any:
        """A field that names a vector then names the element in the same place."""
        changes = {}
        for field in fields:
            named = getattr(piece, field, None)
            if isinstance(named, str) and (shape := self._shape(named)):
                if shape != self._all_shapes.get(name):
                    raise ModelError(
                        f"{place_of(type(self.written))}\nThe `{field}` of '{name}' is '{named}', which must "
                        f"be one number or have the shape of '{name}'."
                    )
                changes[field] = element_name(named, place)
        if changes:
            piece = copy.copy(piece)
            vars(piece).update(changes)
        return piece

    def _drift_at(self, drift: Drift, name: str, place: tuple[int, ...]) -> Drift:
        return self._named_at(drift, ["sd", "diversity", "centre", "tau"], name, place)

    def _observation_at(self, observation: Observation, name: str, place: tuple[int, ...]) -> Observation:
        if not isinstance(observation, Observation):
            return observation  # which the checks refuse
        if isinstance(observation, Declared):
            observation = self._named_at(observation, list(observation.settings), name, place)
        if place and observation.aliases:
            observation = copy.copy(observation)
            vars(observation)["aliases"] = tuple(element_name(alias, place) for alias in observation.aliases)
        return self._with_methods_on_scalars(observation)

    def _with_methods_on_scalars(self, written: Observation) -> Observation:
        observation = written
        names = [*self._names, *map(str, columns_of(written).values())]
        for name in ("log_prob", "log_cdf", "log_survival", "sample"):
            method = getattr(written, name)
            if is_built_in(method):
                continue

            def trial(called: Callable[..., Any], name: str = name) -> Trial:
                return lambda v, noise, x: called(x, v, noise) if name == "sample" else called(x / x, x, v)

            chosen = self._chosen(_ObservationMethod(method, self._memberwise), trial, names)
            if chosen is not method:
                observation = copy.copy(observation)
                vars(observation)[name] = chosen
        return observation


def _outputs_of(model: Model) -> Callable[[Values], Changes]:
    """A model that is older than this method may use its name for something else."""
    try:
        inspect.signature(model.outputs).bind(None)
    except TypeError:
        return Model().outputs
    return model.outputs
