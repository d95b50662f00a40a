"""Files that hold secrets."""

import os
import tempfile
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from shared.errors import InputError
from shared.options import describe

Document = TypeVar("Document", bound=BaseModel)


def write_private(path: Path, content: str | bytes) -> None:
    """Mode 0600 from the first byte, and atomic, so that a crash never leaves half a key."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    descriptor, draft = tempfile.mkstemp(dir=path.parent)
    with os.fdopen(descriptor, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(descriptor)
    Path(draft).replace(path)


def write_document(path: Path, document: BaseModel) -> None:
    write_private(path, document.model_dump_json(indent=2) + "\n")


def read_document(path: Path, kind: type[Document]) -> Document:
    try:
        return kind.model_validate_json(path.read_bytes())
    except ValidationError as error:
        raise InputError(f"{path} is not a valid {kind.__name__} file: {describe(error.errors())}") from None
