"""Checks that a wheel is named for abi3 and manylinux2014, and that its symbols bear that out.

Usage: python .ci/check_manylinux.py ARCHITECTURE WHEEL
"""

import re
import subprocess
import sys
import zipfile


def main(architecture, wheel):
    *_, abi, platforms = wheel.removesuffix(".whl").split("-")
    expected = {f"manylinux2014_{architecture}", f"manylinux_2_17_{architecture}"}
    if abi != "abi3" or set(platforms.split(".")) != expected:
        sys.exit(f"{wheel} is not named for abi3 and manylinux2014 on {architecture}")
    with zipfile.ZipFile(wheel) as archive:
        if b"libgcc_s.so.1\0" not in archive.read("poafd/_core.abi3.so"):
            sys.exit(f"{wheel} does not use the system's unwinder: see .ci/unwinder.c")
    report = subprocess.check_output([sys.executable, "-m", "auditwheel", "show", wheel], text=True)
    tag = rf'consistent with the following platform tag: "manylinux_2_(\d+)_{architecture}"'
    found = re.search(tag, " ".join(report.split()))
    if not found or int(found[1]) > 17:
        sys.exit(f"{wheel} needs more than manylinux2014 has:\n{report}")
    print("auditwheel:", found[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
