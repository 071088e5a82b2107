"""The built-in models: equations only."""

from torchbgc.models.algae import Algae
from torchbgc.models.column import SizeStructured
from torchbgc.models.hab import HAB
from torchbgc.models.npz import NPZ
from torchbgc.models.npzd import NPZD, NPZDLibBi

BUILT_IN: dict[str, type] = {
    model.source: model for model in (NPZD, NPZDLibBi, Algae, NPZ, SizeStructured, HAB)
}
