"""The command `outputs`: derived quantities for a run that is already made."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchbgc.api.loading import ModelLike
from torchbgc.api.restoring import model_of
from torchbgc.data import calendar
from torchbgc.data.dates import to_days
from torchbgc.errors import InputError, remembering_warnings
from torchbgc.modelling.base import Configurable, Model, State
from torchbgc.modelling.choices import with_choices
from torchbgc.modelling.equations import Equations
from torchbgc.modelling.scalars import at_site
from torchbgc.modelling.shapes import element_name
from torchbgc.modelling.values import Changes, Values
from torchbgc.results import sites
from torchbgc.results.findings import Findings
from torchbgc.results.groups import DrawAxes
from torchbgc.results.run import Run, open_run
from torchbgc.results.storage import PathLike, check_output
from torchbgc.results.vectors import scalars
from torchbgc.systems.box.groups import output_group
from torchbgc.systems.sites.ensembles import run_at

#: For each group of paths: that of its forcing, and those that may hold its parameters, the better first.
_SOURCES = {
    "states": ("constant_data", ("posterior", "prior")),
    "prior_states": ("constant_data", ("prior",)),
    "true_states": ("constant_data", ("truth",)),
    "predictions": ("predictions_constant_data", ("posterior", "prior")),
    "prior_predictions": ("predictions_constant_data", ("prior",)),
}


@remembering_warnings()
def add_outputs(
    run: Run | PathLike,
    outputs: Callable[[Values], Changes] | None = None,
    *,
    model: ModelLike | None = None,
    info: Mapping[str, State] | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> Run:
    """A copy of the run with more outputs among its states: those of a function of `v`, or the model's own.

    `model` names the run's model again, as for `forecast`. `info` gives the outputs' units and meanings.
    """
    run = open_run(run)
    if output is not None:
        check_output(output, overwrite)
    if isinstance(outputs, str | type | Configurable):
        model, outputs = outputs, None
    if outputs is not None and not callable(outputs):
        raise InputError(
            "`outputs` is one function of v that returns a dict, as in lambda v: {'total': v.P + v.Z}."
        )
    as_run = _as_it_ran(run, model)
    if outputs is not None:
        as_run = as_run._with(outputs=outputs)
    as_run = as_run._with(output_info={**as_run.output_info, **(info or {})}, observed={})

    tree = run.tree.copy()
    for group in _SOURCES.keys() & tree.children.keys():
        tree[group] = run[group].assign(_outputs_at_all_sites(run, group, as_run))
    more = Run(tree, run.model)
    if output is not None:
        more.save(output, overwrite=True)
    return more


def _as_it_ran(run: Run, given: ModelLike | None) -> Model:
    restored = model_of(run, given)
    if not isinstance(restored.model, Model):
        raise InputError(f"Outputs are for state-space models, and {restored.model.name} is not one.")
    if "states" not in run:
        raise InputError("This run holds no states. Make it again with --paths above 0.")
    if run.settings.get("scenario"):
        raise InputError("This forecast is a scenario. Add the outputs to its model, and make it again.")
    return with_choices(restored.model, restored.choices_of_the_run)


def _outputs_at_all_sites(run: Run, group: str, model: Model) -> xr.Dataset:
    names = sites.stored_sites(run.tree)
    if not names:
        return _outputs(run, group, model, site=None)
    found = {name: Findings({"states": _outputs(run_at(run, name), group, model, name)}) for name in names}
    return sites.joined(found).groups["states"]


def _outputs(run: Run, group: str, model: Model, site: str | None) -> xr.Dataset:
    equations = Equations(model._with(parameters=at_site(model.parameters, site)) if site else model)
    if not equations.model.output_info:
        raise InputError(f"There is no output to add. One needs a name that nothing else in {model.name} has.")
    paths = scalars(run[group])
    is_one_path = "draw" not in paths.dims
    paths = paths.expand_dims(chain=[0], draw=[0]) if is_one_path else paths
    if absent := [name for name in equations.states if name not in paths]:
        raise InputError(f"The run holds no state {absent[0]}, so it was made with another model.")
    stacked = np.stack([paths[name].transpose("time", "chain", "draw").values for name in equations.states], 1)
    states = torch.from_numpy(stacked).flatten(2)

    forcing = run[_SOURCES[group][0]]
    held = [forcing[name].values for name in equations.model.forcing]
    times = paths["time"].values
    if times.dtype.kind == "M":
        times = calendar.counted(
            to_days(times), np.datetime64(run.settings["origin"]), equations.model.time_unit
        )
    axes = DrawAxes(paths.sizes["chain"], paths["draw"].values)
    found = output_group(equations, states, _parameters(run, group, equations, paths, site), held, times, axes)
    found = found.assign_coords(time=paths["time"])
    return found.isel(chain=0, draw=0, drop=True) if is_one_path else found


def _parameters(run: Run, group: str, equations: Equations, paths: xr.Dataset, site: str | None) -> Tensor:
    """As [members, all parameters]."""
    source = next((name for name in _SOURCES[group][1] if name in run), None)
    drawn = scalars(run[source]) if source else xr.Dataset()
    members = paths.sizes["chain"] * paths.sizes["draw"]
    if "draw" in drawn.dims:  # a forecast goes through the run's paths again and again
        began = run[group.replace("predictions", "states")]
        drawn = drawn.sel(chain=began["chain"], draw=began["draw"])
    columns = []
    for name, parameter in equations.model.parameters.items():
        whole, place = (parameter.part.whole, parameter.part.places) if parameter.part else (name, ())
        stored = next((one for one in (element_name(whole, [site, *place]), name) if one in drawn), None)
        columns.append(np.resize(drawn[stored].values if stored else parameter.typical, members))
    return torch.tensor(np.array(columns).reshape(-1, members).T)
