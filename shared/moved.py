"""Keeps the import paths of earlier releases working after their modules have moved."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType


class _MovedModules:
    """A finder for Python's import system, which answers for the old names alone."""

    def __init__(self, new_names: Mapping[str, str]) -> None:
        self._new_names = new_names

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        is_package = any(old.startswith(f"{name}.") for old in self._new_names)
        if name in self._new_names or is_package:
            return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which is all that a former package needs."""

    def exec_module(self, module: ModuleType) -> None:
        if new_name := self._new_names.get(module.__name__):
            sys.modules[module.__name__] = import_module(new_name)


def keep_importable(new_names: Mapping[str, str]) -> None:
    """Make each old module name give the very module that has its new name."""
    sys.meta_path.insert(0, _MovedModules(new_names))
