"""The parameters that reach a column's bottles only through a condition."""

from collections.abc import Collection, Mapping

from torch import Tensor

from torchbgc.modelling.column import ColumnModel
from torchbgc.modelling.conditions import Conditional
from torchbgc.modelling.dependence import Following, Sources, spread_sources
from torchbgc.modelling.values import Values


def conditional_in_a_column(model: ColumnModel, observed: Collection[str]) -> Conditional:
    """Its steps are fixed, so the moment of a switch gives no gradient."""
    fixed: dict[str, Tensor | float] = {name: Sources.itself(name).probe() for name in model.parameters}
    with Following():
        fixed |= model.constants(Values(fixed))
    fixed |= {name: Sources().probe() for name in ("temperature", "nitrate", "phytoplankton")}

    def named(x: list[Tensor]) -> Mapping[str, Tensor | float]:
        return fixed | dict(zip(model.tracers, x, strict=True))

    def step(x: list[Tensor]) -> list[list[object]]:
        light = Sources.of(model.attenuation(Values(named(x)))).probe()
        rates = model.rates(Values({**named(x), "light": light}))
        speeds = {name: fixed[speed] for name, speed in model.sinking.items()}
        return [[changes.get(name) for name in model.tracers] for changes in (rates, speeds)]

    with Following():
        first = model.initial(Values(fixed))
    x = [sources.probe() for sources in spread_sources(step, [first[name] for name in model.tracers])]
    with Following():
        fields = {**named(x), **model.diagnose(Values(named(x)))}
    sources = Sources.of(*(fields[name] for name in observed))
    free = [name for name, parameter in model.parameters.items() if parameter.prior is not None]
    return Conditional(flat=[name for name in free if name in sources.every - sources.smooth], moving=[])
