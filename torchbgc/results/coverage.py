"""What a verdict covers: the names of the checks, and their plain words."""

import json
from collections.abc import Sequence

import xarray as xr

#: A forecast lists the checks of the run that it starts from, with this before their names.
INHERITED = "earlier run: "

#: Each says what was looked at, and not how it came out.
_WORDS = {
    "finite states": "whether every member's states stayed finite",
    "solver": "whether the solve changes in float64 at a tighter tolerance or finer steps",
    "gradients": "whether the gradients show all that the parameters do",
    "fit": "whether the data lie far outside the model's predictions",
    "bias": "whether the model misses the bottles' mean profiles",
    "zero likelihood": "whether any particle could give the data",
    "weights": "whether one particle took nearly all the weight",
    "divergence": "whether the Kalman filter diverged",
    "Gaussian priors": "whether a prior is too vague for the Kalman filter",
    "finished": "whether the run finished",
    "limits": "whether the draws lie within the parameters' limits",
    "likelihood": "whether the likelihood is only an approximation",
    "warm-up": "whether warm-up finished",
    "R-hat": "whether the chains agree (R-hat)",
    "ESS": "whether there are enough effective draws (ESS)",
    "sticking": "whether a chain stuck",
    "noise": "whether the log-likelihood is too noisy",
    "runaways": "whether a parameter with a flat prior ran away",
    "distinct members": "whether enough members are distinct",
    "searches": "whether independent searches found the same modes",
    "peaks": "whether two climbs came near the posterior's greatest height",
    "Pareto k": "whether the importance weights have a heavy tail",
    "lost paths": "whether blind particles find paths that the guided filter lost",
    "lucky estimates": "whether a lucky estimate holds many draws",
    "moves": "whether the last moves mixed the population",
    "importance sample": "whether a separate importance sample agrees",
    "running evidence": "whether the evidence agrees with an importance sample's",
    "ELBO": "whether the ELBO stopped rising",
    "guide": "whether the Gaussian approximation covers the posterior",
    "ascent": "whether the climb converged on the highest point found",
    "other peaks": "whether another peak is nearly as high",
    "exact filter": "whether the exact filter agrees along the profiles",
    "descent": "whether the descent converged",
    "bounds": "whether an estimate lies at a bound",
    "identification": "whether the data identify each parameter",
    "detections": "whether any count is above the detection limit",
    "season": "whether the detections fit the bloom season",
    "agreement": "whether short chains over the blooms agree (R-hat)",
    "size": "whether the filter can follow so many polygons",
    "sampling": "whether the network is sampled densely enough",
    "compared runs": "whether the runs that are compared can be trusted",
    "precision": "whether the indices' intervals are narrow",
    "twins": "whether each twin's posterior was found",
    "against sample": "whether `sample` agrees on some twins",
    "carried problems": "whatever the run that it starts from was checked for",
}
#: The driver reports a method that has no checks as a check that failed.
_NOT_A_CHECK = "has checks"
#: What the first release checked, by method. Its results do not say so themselves.
_FIRST_RELEASE = {
    "pmmh": ["warm-up"],
    "dram": ["warm-up"],
    "smc2": ["distinct members"],
    "svi": ["ELBO"],
    "least-squares": ["descent", "bounds", "identification"],
    "particle": ["zero likelihood", "weights"],
    "ukf": ["divergence"],
}


def stored_checks(tree: xr.DataTree) -> list[str]:
    """The names of the checks that ran as the result was made."""
    attrs = tree.attrs
    if "checks" in attrs:
        return [name for name in json.loads(attrs["checks"]) if name.removeprefix(INHERITED) != _NOT_A_CHECK]
    if attrs["command"] == "forecast":
        return ["carried problems"]
    of_blooms = ["detections", "season", "sampling"] if "elbo" in tree and "network" in tree else []
    return [*_FIRST_RELEASE.get(attrs["method"], []), *of_blooms]


def in_words(names: Sequence[str]) -> list[str]:
    """A name that is not known here, such as one from a user's method, stays as it is."""

    def words(name: str) -> str:
        own = name.removeprefix(INHERITED)
        return name.removesuffix(own) + _WORDS.get(own, own)

    return list(dict.fromkeys(map(words, names)))
