"""One JSON object per line on stderr. Callers pass ids and counts, never data."""

import logging
import os
import time
import traceback
from contextlib import suppress
from pathlib import Path

import orjson


def log(event: str, level: str = "info", **fields: object) -> None:
    line = orjson.dumps(
        {"time": time.time(), "level": level, "event": event, **fields}, option=orjson.OPT_APPEND_NEWLINE
    )
    # A full disk or a closed pipe must not fail the request.
    with suppress(OSError):
        os.write(2, line)


def log_fault(error: BaseException, **fields: object) -> None:
    """The type and the frames. The message is left out, because it may quote a cell."""
    frames = [f"{Path(f.filename).name}:{f.lineno} {f.name}" for f in traceback.extract_tb(error.__traceback__)]
    log("fault", "error", type=type(error).__name__, frames=frames[-15:], **fields)


class _LibraryHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log("library", record.levelname.lower(), logger=record.name, message=str(record.msg)[:300])


def capture_library_logs() -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_LibraryHandler()], force=True)
    logging.captureWarnings(True)
