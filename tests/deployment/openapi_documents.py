"""The services' API descriptions. `make openapi` writes them to docs/, unless that would break a caller."""

import json
import sys
from pathlib import Path

from insurer_service import app as insurer_app
from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from ttp_service import app as ttp_app
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings

FILES = {party: Path(__file__).parents[2] / "docs" / "openapi" / f"{party}.json" for party in ("insurer", "ttp")}
_PROSE = {"description", "summary", "title", "example", "examples", "info", "tags"}


def current(party):
    if party == "ttp":
        return ttp_app.create_app(Ttp(TtpSettings(dir="unused"))).openapi()
    return insurer_app.create_app(Insurer(InsurerSettings(dir="unused"))).openapi()


def _same_requirements(old, new):
    """A caller's settings refuse unknown keys, and may require fewer. An answer must keep all that it promised."""
    if old.get("additionalProperties") is False:
        return set(new.get("required", [])) <= set(old.get("required", []))
    return old.get("required") == new.get("required")


def breaks(old, new, path=""):
    """Where something was removed, changed, or newly required. Anything else may be added."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [] if _same_requirements(old, new) else [f"{path}/required"]
        for key in old.keys() - (set() if path.endswith("/properties") else _PROSE | {"required"}):
            found += breaks(old[key], new[key], f"{path}/{key}") if key in new else [f"{path}/{key}"]
        return found
    if isinstance(old, list) and isinstance(new, list):
        lost = any(all(breaks(item, other) for other in new) for item in old)
        return (
            [path]
            if lost or any(isinstance(item, dict) and item.get("required") is True for item in new[len(old) :])
            else []
        )
    return [] if old == new else [path]


if __name__ == "__main__":
    for name, file in FILES.items():
        if file.exists() and (broken := breaks(json.loads(file.read_text()), current(name))):
            sys.exit(f"This would break callers of the {name} service: {broken}")
        file.parent.mkdir(exist_ok=True)
        file.write_text(json.dumps(current(name), indent=1, ensure_ascii=False) + "\n")
