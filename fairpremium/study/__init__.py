"""A whole study on one machine: `fairpremium run`, `demo` and `fairpremium.run`.

Start at `steps.py`. `hosting.py` starts the services in the process of `host.py`, and `notebook.py` is the Python call.
"""

from importlib import import_module


def __getattr__(name: str) -> object:
    """Earlier releases had these here. They are imported late, so that the services can start first."""
    if name not in ("Study", "save", "ExportFormat", "Outputs"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("fairpremium.study.steps"), name)
