"""Public data sets that can be had by name."""

import os
from pathlib import Path
from typing import NamedTuple

from torchbgc.errors import InputError


class Download(NamedTuple):
    base_url: str
    #: A file's name and SHA-256, for each option that it serves.
    files: dict[str, tuple[str, str]]


_ALGAE = ("algaedata.mat", "ae799af6e0501d8d7a7175bfc91cee3dccd681a7cbff6622f5060ced93480703")
NAMED = {
    # Ocean Station Papa (Matear 1995), from Lawrence Murray's NPZD package for LibBi, GPL-2
    "osp": Download(
        "https://raw.githubusercontent.com/lawmurray/NPZD/deb9f82481a595734a1c27cf117a3b658919eec6/data/",
        {
            "forcing": ("input.nc", "643c17a46a6b0c7c419bd0f04ee052fd368932daac576f00bb91f1926b2ecdba"),
            "obs": ("obs.nc", "aa4230d24d7f89300e3f939a4d9fced15105d691789bfd52d5ce41d08f588f59"),
            "params": ("init.nc", "3f0a9be2d75482daa69983651f0ac423d803aec5dd7128c0fcddc1b88c002228"),
        },
    ),
    # The lake example of Marko Laine's MCMC toolbox, MIT
    "algae": Download(
        "https://raw.githubusercontent.com/mjlaine/mcmcstat/ca0cbd288f03c7a29050b3d6698a96b45ccfa4b2/examples/",
        {"forcing": _ALGAE, "obs": _ALGAE},
    ),
}


def fetch(name: str, role: str) -> Path:
    """The file under TORCHBGC_DATA if it is there; otherwise from the cache, downloaded if need be."""
    download = NAMED[name]
    if role not in download.files:
        raise InputError(f"The data set '{name}' has no file for --{role}.")
    file, checksum = download.files[role]
    folder = os.environ.get("TORCHBGC_DATA")
    if folder and (Path(folder) / name / file).is_file():
        return Path(folder) / name / file
    import pooch

    cache, url = pooch.os_cache("torchbgc") / name, download.base_url + file
    try:
        return Path(pooch.retrieve(url, f"sha256:{checksum}", file, cache))
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if isinstance(error, ValueError) else "the download failed"
        raise InputError(
            f"Could not get '{name}': {cause}. Fetch {url} another way and put it at {cache / file}, "
            f"or at {name}/{file} in the folder that TORCHBGC_DATA names."
        ) from None
