"""Runs the examples of a page of the docs, and writes their output back into the page.

A page's `sh` and `python` blocks run in order, in one shell. A `text` block shows lines that the last one printed.
The line `<!-- varies -->` above a `text` block says that its numbers differ from run to run.

To refresh pages: python -m scripts.docs.examples docs/audit.md docs/spec.md
Any file that is not a page is an input, and is copied to where the examples run.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from dataclasses import dataclass
from pathlib import Path

from scripts.ports import free_port

_BLOCK = re.compile(r"^(?P<varies><!-- varies -->\n)?```(?P<kind>\w+)\n(?P<body>.*?)^```$", re.DOTALL | re.MULTILINE)
_ID_OR_NUMBER = re.compile(r"[0-9a-f]{32}|\d+(\.\d+)?")
_STOP_OWN_JOBS = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"
_END_OF_BLOCK = "--- end of block ---"
_PORTS = ("8443", "8444", "8445")
_WIDTH = 100


@dataclass(frozen=True)
class Output:
    """One `text` block: what the page shows, where it shows it, and what the example really printed."""

    shown: str
    printed: str
    start: int
    end: int
    varies: bool

    def _lines(self, text: str) -> list[str]:
        masked = _ID_OR_NUMBER.sub("0", text) if self.varies else text
        return [line.strip() for line in masked.splitlines() if line.strip()]

    def lines_not_printed(self) -> list[str]:
        """Returns the shown lines that the example did not print. It may print others, as a slow run's progress."""
        printed = self._lines(_wrapped(self.printed))
        return [line for line in self._lines(self.shown) if line not in printed]


@dataclass(frozen=True)
class Run:
    """All that a page's examples printed, and the page's `text` blocks."""

    printed: str
    outputs: list[Output]


def _as_shell(block: re.Match[str]) -> str:
    if block["kind"] == "python":
        return f"python - <<'PYTHON'\n{block['body']}PYTHON"
    return block["body"]


def _run_blocks(blocks: list[re.Match[str]], directory: Path) -> list[str]:
    """Returns what each block printed, with its warnings."""
    steps = [f"{_as_shell(block)}\necho '{_END_OF_BLOCK}'" for block in blocks]
    script = "\n".join([_STOP_OWN_JOBS, "exec 2>&1", *steps])
    ports = {port: str(free_port()) for port in _PORTS}
    # In one pass, since a new port may contain the digits of another.
    script = re.sub("|".join(ports), lambda found: ports[found[0]], script)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "NO_PROXY": "*", "COLUMNS": "120"}
    command = ["bash", "-euo", "pipefail", "-c", script]
    done = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, timeout=400)
    if done.returncode:
        raise RuntimeError(f"An example failed:\n{done.stdout[-3000:]}{done.stderr}")
    return done.stdout.split(f"{_END_OF_BLOCK}\n")


def run_examples(page: str, directory: Path) -> Run:
    """Runs the examples in the text of a page, with `directory` as the working directory."""
    blocks = list(_BLOCK.finditer(page))
    runnable = [block for block in blocks if block["kind"] in ("sh", "python")]
    printed = _run_blocks(runnable, directory)
    outputs = []
    latest = ""
    for block in blocks:
        if block in runnable:
            latest = printed[runnable.index(block)]
        elif block["kind"] == "text":
            start, end = block.span("body")
            outputs.append(Output(block["body"], latest, start, end, varies=bool(block["varies"])))
    return Run("".join(printed), outputs)


def _wrapped(printed: str) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, break_long_words=False)
    lines = [wrapper.fill(line) for line in printed.splitlines()]
    return "\n".join(lines).strip("\n") + "\n"


def refresh(path: Path, inputs: list[Path]) -> None:
    """Replaces each `text` block of a page with what its example prints now."""
    page = path.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as directory:
        for file in inputs:
            shutil.copy(file, directory)
        run = run_examples(page, Path(directory))
    for output in reversed(run.outputs):
        page = page[: output.start] + _wrapped(output.printed) + page[output.end :]
    path.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    paths = [Path(name) for name in sys.argv[1:]]
    data_files = [path for path in paths if path.suffix != ".md"]
    for path in paths:
        if path not in data_files:
            refresh(path, data_files)
