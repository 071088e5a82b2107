"""Match the sites that different files name, whatever their case and spacing."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchbgc.data.places import PLACES
from torchbgc.errors import InputError

#: What files call the column or the property that holds a site's name.
SITE_HEADERS = (*PLACES["site"], "name")
#: A message lists at most this many names, to stay readable.
_MOST_LISTED = 40


def listed(names: Iterable[str]) -> str:
    """The first of these names, for a message."""
    return ", ".join(list(names)[:_MOST_LISTED])


def site_key(label: object) -> str:
    """What all spellings of one site have in common."""
    folded = unicodedata.normalize("NFKC", str(label)).casefold()
    return " ".join(folded.split())


def distinct_sites(labels: Iterable[str]) -> np.ndarray:
    """The sorted names of the sites. Each keeps the spelling that sorts first."""
    spellings: dict[str, str] = {}
    for label in sorted(set(labels)):
        spellings.setdefault(site_key(label), str(label))
    return np.array(sorted(spellings.values()))


def positions(labels: np.ndarray | pd.Series, names: np.ndarray, where: str) -> np.ndarray:
    """Where each label lies among the polygons' names. `where` is blamed for one that is not there."""
    codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
    known = pd.Index([site_key(name) for name in names])
    found = known.get_indexer([site_key(label) for label in distinct])
    if (found < 0).any():
        strangers = listed(f"'{label}'" for label in distinct[found < 0])
        raise InputError(f"{where} names sites that the network lacks: {strangers}. It has {listed(names)}.")
    return found[codes]
