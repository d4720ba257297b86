"""Makes an environment for the tests with the oldest Python and dependencies that are declared.

The versions come from pyproject.toml. Tools that only the tests use are the newest that fit.

Usage: python .ci/floors.py FOLDER
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from packaging.requirements import Requirement

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).resolve().parent.parent


def oldest(line):
    requirement = Requirement(line)
    floors = [clause.version for clause in requirement.specifier if clause.operator == ">="]
    if len(floors) != 1:
        sys.exit(f"pyproject.toml declares no oldest version in {line!r}")
    return f"{requirement.name}=={floors[0]}"


def create(folder, version):
    """Use the machine's Python of that version, or else conda-forge's."""
    shutil.rmtree(folder, ignore_errors=True)
    python = shutil.which(f"python{version}")
    if not python or subprocess.run([python, "-m", "venv", folder], capture_output=True).returncode:
        shutil.rmtree(folder, ignore_errors=True)
        if subprocess.call([ROOT / ".ci/conda-install", folder, f"python={version}", "pip"]):
            sys.exit(f"No Python {version}. Put python{version} on PATH, or install micromamba.")


def main(folder):
    folder = Path(folder).resolve()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    pins = sorted({oldest(line) for group in groups for line in group})
    version = re.fullmatch(r">=([\d.]+)", project["requires-python"])[1]
    print(f"Python {version} with", *pins, flush=True)
    create(folder, version)
    install = [folder / "bin/python", "-m", "pip", "install", "--quiet"]
    subprocess.run([*install, "pip>=25.1"], check=True)
    subprocess.run([*install, "--group", "floors", *pins], check=True, cwd=ROOT)


if __name__ == "__main__":
    main(*sys.argv[1:])
