"""Check that the pins and the floors can be installed from public wheels, with no compiler.

It reads the wheels' metadata through uv, and installs nothing. So it sees what a user gets, even where the
torch that is installed is a CPU build with other requirements. Run it with .venv/bin/python, after
`scripts/setup dev`.
"""

import os
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]

#: torch has no wheels for a Mac with an Intel processor.
PLATFORMS = {
    "Linux on x86": "x86_64-manylinux_2_28",
    "Linux on ARM": "aarch64-manylinux_2_28",
    "macOS": "aarch64-apple-darwin",
    "Windows": "x86_64-pc-windows-msvc",
}
#: The oldest that the pinned torch runs on.
OLDEST_MACOS = "14.0"
#: The pins have wheels for these. On a later Python, scripts/setup leaves the pins out.
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
PINNED = ("--constraints", "constraints.txt")


class Package(NamedTuple):
    version: Version
    wheel_bytes: int


@cache
def resolve(platform: str, python: str, *options: str) -> dict[str, Package]:
    """What would be installed. If there is no solution, it exits with uv's explanation."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", *options]
    command += ["--python-platform", PLATFORMS[platform], "--python-version", python]
    command += ["--only-binary", ":all:", "--format", "pylock.toml", "--quiet"]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{platform}, Python {python}, {' '.join(options)}:\n{done.stderr}")
    return {
        entry["name"]: Package(Version(entry["version"]), entry["wheels"][0].get("size", 0))
        for entry in tomllib.loads(done.stdout)["packages"]
    }


def check_pins() -> None:
    for platform in PLATFORMS:
        for python in PYTHONS:
            resolve(platform, python, *PINNED, "--all-extras")
        packages = resolve(platform, PYTHONS[0], *PINNED)
        gigabytes = sum(package.wheel_bytes for package in packages.values()) / 1e9
        print(f"{platform}: the pins resolve on Python {', '.join(PYTHONS)}. Download: {gigabytes:.2f} GB.")


def check_pinned_names() -> None:
    """A resolver passes over a pin that nothing requires, so a misspelt one would leave its package free."""
    lines = [line.partition("#")[0].strip() for line in (ROOT / "constraints.txt").read_text().splitlines()]
    pinned = {canonicalize_name(Requirement(line).name) for line in lines if line}
    required = resolve("Linux on x86", PYTHONS[0], *PINNED, "--all-extras")
    if unused := sorted(pinned - required.keys()):
        sys.exit(f"constraints.txt pins {', '.join(unused)}, which nothing requires.")


def check_floors() -> None:
    """Each floor must be the version that is chosen, or scripts/check_install would test another."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lowest = resolve("Linux on x86", PYTHONS[0], "--resolution", "lowest-direct", "--extra", "cluster")
    for text in project["dependencies"] + project["optional-dependencies"]["cluster"]:
        requirement = Requirement(text)
        floors = [Version(bound.version) for bound in requirement.specifier if bound.operator == ">="]
        chosen = lowest[canonicalize_name(requirement.name)].version
        if floors != [chosen]:
            sys.exit(f"pyproject.toml has {text}, but the oldest that installs with the rest is {chosen}.")
    print("The floors resolve together.")


if __name__ == "__main__":
    check_pinned_names()
    check_pins()
    check_floors()
