"""Prints, as JSON, the processor, the kernels that BLAS runs on it, and the versions."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import scipy.linalg  # noqa: F401 (it loads SciPy's BLAS and NumPy's)
from threadpoolctl import threadpool_info

import poafd

PACKAGES = [
    *("NumPy", "SciPy", "scikit-learn", "statsmodels", "polars", "polars-ds", "polars-ols"),
    *("within-py", "abess", "fastcan", "SysIdentPy", "PyLops", "spams-bin", "Dask"),
]


def processor():
    """A virtual machine may give a vague name. The family and the model tell the generation."""
    text = Path("/proc/cpuinfo").read_text()
    fields = dict(re.findall(r"^(.*?)\t*: (.*)", text, re.MULTILINE))
    flags = fields.get("flags", "").split()
    details = [
        f"{key.split()[-1]} {fields[key]}" for key in ("cpu family", "model") if key in fields
    ]
    details += [name for flag, name in [("avx512f", "AVX-512"), ("avx2", "AVX2")] if flag in flags][
        :1
    ]
    cores = f"{len(os.sched_getaffinity(0))} {'virtual ' * ('hypervisor' in flags)}cores"
    name = fields.get("model name", platform.machine())
    return f"{cores} of {name}" + (f" ({', '.join(details)})" if details else "")


def blas():
    libraries = {
        f"{own['internal_api']} {own['version']} with its {own.get('architecture')} kernels "
        f"on {own['num_threads']} threads"
        for own in threadpool_info()
        if own["user_api"] == "blas"
    }
    return ", and ".join(sorted(libraries)).replace("openblas", "OpenBLAS")


if __name__ == "__main__":
    versions = {"poafd": poafd.__version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in PACKAGES}
    print(json.dumps({"processor": processor(), "blas": blas(), "versions": versions}))
