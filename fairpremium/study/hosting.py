"""The caller's side of `host.py`: services that start while the caller reads its files, and leave nothing behind."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from fairpremium.launching.interrupts import interrupts_held
from shared.serving.platform import ask_to_stop, detached

# A study keeps the operator's guards and limits, but must never touch a deployment's database or keys.
_DEPLOYMENT = re.compile(r"FAIRPREMIUM_(TTP|INSURER)_(DATABASE_|TLS_|CLIENT_|TTP_|STUDY_|CA_|HEALTH_).*", re.IGNORECASE)


@dataclass(frozen=True)
class Host:
    directory: Path
    process: subprocess.Popen[bytes]

    def connection_file(self) -> Path:
        """Waits until both services answer."""
        from fairpremium.client.connection import ServiceError

        assert self.process.stdout
        if (said := self.process.stdout.readline().decode().strip()) != "ready":
            last_words = (self.directory / "host.log").read_text("utf-8", "replace").strip()[-500:]
            raise ServiceError(None, said or f"The services did not start: {last_words}")
        return self.directory / "connection.json"

    def keep_logs(self, out: Path | None) -> str:
        logs = sorted(self.directory.glob("*.log"))
        if out is None:
            faults = [
                line
                for log in logs
                for line in log.read_text("utf-8", "replace").splitlines()
                if '"level":"error"' in line
            ]
            return " ".join(faults[-2:])
        for log in logs:
            shutil.copy(log, out)
        return f"The logs are in {out}."


@contextmanager
def hosting(seed: int | None) -> Iterator[Host]:
    # The host forks, so no library may start a thread on import.
    environment = {"OPENBLAS_NUM_THREADS": "1"} | {
        name: value for name, value in os.environ.items() if not _DEPLOYMENT.fullmatch(name)
    }
    stack = ExitStack()
    try:
        with interrupts_held():
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fairpremium-")))
            command = [
                sys.executable,
                "-P",
                "-m",
                "fairpremium.study.host",
                str(directory),
                "" if seed is None else str(seed),
            ]
            log, pipe = stack.enter_context((directory / "host.log").open("wb")), subprocess.PIPE
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, env=environment, **detached())
            stack.enter_context(process)
            stack.callback(ask_to_stop, process)
        yield Host(directory, process)
    finally:
        with interrupts_held():
            stack.close()
