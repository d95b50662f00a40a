"""Makes .venv and installs the project into it, for the Makefile: python scripts/install.py EXTRAS.

Another directory, and another file of constraints, may follow.

It runs before anything is installed, so it uses the standard library alone.
"""

from __future__ import annotations

import platform
import subprocess
import sys
import venv
from pathlib import Path

CPU_INDEX = "https://download.pytorch.org/whl/cpu"
_OWN_INDEX = (".index-url=", ".extra-index-url=", ".no-index=", ".find-links=")
_SUPPORTED = {("Linux", "x86_64"), ("Linux", "aarch64"), ("Darwin", "arm64")}


def unsupported(system: str, machine: str, version: tuple[int, ...], libc: str) -> str | None:
    if version < (3, 11):
        return (
            f"fairpremium needs Python 3.11 or later, not {version[0]}.{version[1]}. Run make with PYTHON=python3.11."
        )
    if (system, machine) not in _SUPPORTED or (system == "Linux" and libc != "glibc"):
        return (
            "make sets fairpremium up on Linux with glibc (x86-64 or ARM64) and on Macs with Apple silicon, not on "
            f"this {system} {machine}. On Windows, use the README's two commands. torch has no wheels for Intel Macs "
            "or musl, so use Docker there."
        )
    return None


def prefers_cpu_index(system: str, pip_settings: str) -> bool:
    """On Linux the default torch is a CUDA build of several gigabytes. A pip with sources of its own gets no other."""
    return system == "Linux" and not any(setting in pip_settings for setting in _OWN_INDEX)


def ensure_environment(directory: Path) -> Path:
    """Starts again where an earlier attempt never finished. Returns its Python."""
    python = directory / "bin" / "python"
    has_finished = any(directory.glob(".installed*"))
    works = (
        has_finished
        and python.exists()
        and not subprocess.run([python, "-m", "pip", "-V"], capture_output=True).returncode
    )
    if not works:
        venv.create(directory, clear=True, symlinks=True, with_pip=True)
    return python


def main(extras: str, directory: str = ".venv", constraints: str = "constraints.txt") -> None:
    system = platform.system()
    if reason := unsupported(system, platform.machine(), sys.version_info[:2], platform.libc_ver()[0]):
        sys.exit(reason)
    pip = [ensure_environment(Path(directory)), "-m", "pip"]
    install = [*pip, "install", "--quiet", "--constraint", constraints]
    settings = subprocess.run([*pip, "config", "list"], capture_output=True, text=True, check=True).stdout
    cpu_build = [*install, "--no-deps", "--retries", "1", "--index-url", CPU_INDEX, "torch"]
    if prefers_cpu_index(system, settings) and subprocess.run(cpu_build).returncode:
        print("PyTorch's CPU index did not answer, so torch comes as the much larger CUDA build.", file=sys.stderr)
    sys.exit(subprocess.run([*install, "--editable", f".[{extras}]"]).returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
