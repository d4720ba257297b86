"""Installs a wheel, an sdist or a git URL into a clean environment, and runs the README's example.

It does so with the newest NumPy, and then with the oldest that the package declares.

Usage: python .ci/check_install.py REQUIREMENT
"""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# The oldest NumPy has no wheels for a later Python than this.
LAST_PYTHON_OF_OLDEST = (3, 11)

ONLY_NUMPY_IS_NEEDED = """
import importlib.metadata as metadata, pathlib, poafd, poafd.hilbert, poafd.reference, numpy
required = [line for line in metadata.requires("poafd") if "extra" not in line]
assert len(required) == 1 and required[0].startswith("numpy"), required
assert not any("blas" in str(file).lower() for file in metadata.files("poafd"))
assert b"openblas" not in pathlib.Path(poafd._core.__file__).read_bytes()
assert pathlib.Path(poafd.__file__).with_name("py.typed").exists()
assert poafd.__version__ == metadata.version("poafd")
print("poafd", poafd.__version__, "runs with NumPy", numpy.__version__)
"""


def main(requirement):
    requirement = requirement if "://" in requirement else str(Path(requirement).resolve())
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    oldest = re.search(r'"numpy>=([\d.]+)"', (ROOT / "pyproject.toml").read_text("utf-8"))[1]
    steps = [requirement] + [f"numpy=={oldest}"] * (sys.version_info[:2] <= LAST_PYTHON_OF_OLDEST)
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = str(Path(folder, "Scripts" if sys.platform == "win32" else "bin", "python"))
        for step in steps:
            subprocess.run([python, "-m", "pip", "install", "-q", step], check=True, cwd=folder)
            for script in (example, ONLY_NUMPY_IS_NEEDED):
                subprocess.run([python, "-I", "-c", script], check=True, cwd=folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
