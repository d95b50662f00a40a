"""Writes the reference for the spec, the settings, the command line and the Python API, as Markdown, from the code."""

import inspect
import json
import re
import types
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import fairpremium
from fairpremium.cli import app
from insurer_service.settings import InsurerSettings
from insurer_service.spec import ModelSpec
from shared.tables.table import InputOptions
from ttp_service.custody.spec import Sensitive
from ttp_service.settings import TtpSettings

_TYPE_NAMES = {
    "str": "text",
    "int": "whole number",
    "float": "number",
    "bool": "true or false",
    "dict": "table",
    "Path": "path",
}
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_MODULE_PREFIX = re.compile(r"\b(?:[a-z_]+\.)+(?=[A-Z])")
# This setting never comes from the environment.
_NOT_A_VARIABLE = {"study_seed"}


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = [[" ".join(cell.replace("|", "\\|").split()) for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _type_in_words(annotation: Any) -> str:
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin is typing.Annotated:
        return _type_in_words(arguments[0])
    if origin is typing.Literal:
        return " or ".join(f"`{json.dumps(value)}`" for value in arguments)
    if origin in (typing.Union, types.UnionType):
        choices = [_type_in_words(choice) for choice in arguments if choice is not types.NoneType]
        return " or ".join(dict.fromkeys(choices))
    if origin is list:
        return "list"
    if origin is None and _models_in(annotation):
        return "table"
    name = (origin or annotation).__name__
    return _TYPE_NAMES.get(name, name)


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in typing.get_args(annotation) for model in _models_in(argument)]


def _accepted_values(field: FieldInfo) -> str:
    parts = [_type_in_words(field.annotation)]
    for constraint in field.metadata:
        for bound, words in _BOUNDS.items():
            if (limit := getattr(constraint, bound, None)) is not None:
                parts.append(f"{words} {limit:,}")
    return ", ".join(parts)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "**Required.**"
    value = field.get_default(call_default_factory=True)
    if value is None or value in ([], {}) or isinstance(value, BaseModel):
        return ""
    if isinstance(value, Path):
        value = value.as_posix()
    return f"Default: `{json.dumps(value)}`."


def _fields_table(fields: dict[str, FieldInfo]) -> str:
    rows = []
    for name, field in fields.items():
        details = f"Takes: {_accepted_values(field)}. {_default(field)}"
        rows.append([f"`{name}`", f"{field.description or ''}<br><small>{details}</small>"])
    return _table(["Key", "Meaning"], rows)


def _sections(path: list[str], models: list[type[BaseModel]]) -> Iterator[str]:
    """Yields one section of the spec and then those inside it. A section may have several forms."""
    yield f"## `[{'.'.join(path)}]`" if path else "## Top level"
    for number, model in enumerate(models):
        if number:
            yield "Or, in place of those keys:"
        yield _fields_table({field.alias or name: field for name, field in model.model_fields.items()})
    for model in models:
        for name, field in model.model_fields.items():
            if inner := _models_in(field.annotation):
                yield from _sections([*path, name], inner)


def spec() -> str:
    parts = [*_sections([], [ModelSpec]), *_sections(["sensitive"], [Sensitive]), *_sections(["input"], [InputOptions])]
    return "\n\n".join(parts)


def settings() -> str:
    insurer = InsurerSettings.model_fields
    ttp = TtpSettings.model_fields
    common = {name: field for name, field in ttp.items() if name in insurer and insurer[name].default == field.default}
    groups = {
        "Both services": common,
        "The TTP": {name: field for name, field in ttp.items() if name not in common},
        "The insurer service": {name: field for name, field in insurer.items() if name not in common},
    }
    parts = []
    for title, fields in groups.items():
        variables = {name.upper(): field for name, field in fields.items() if name not in _NOT_A_VARIABLE}
        parts += [f"## {title}", _fields_table(variables)]
    return "\n\n".join(parts)


def _commands(command: Any, name: str, parent: Any = None) -> Iterator[str]:
    """Yields the `--help` of a command, and then of those under it."""
    context = command.context_class(command, info_name=name, parent=parent, terminal_width=92)
    words = context.command_path.split()
    level = 2 if len(words) <= 2 else 3
    yield f"{'#' * level} {' '.join(words[1:]) or name}"
    yield f"```text\n{command.get_help(context)}\n```"
    for inner_name, inner in getattr(command, "commands", {}).items():
        if not inner.hidden:
            yield from _commands(inner, inner_name, context)


def command_line() -> str:
    return "\n\n".join(_commands(typer.main.get_command(app), "fairpremium"))


def _signature(name: str, function: Callable[..., Any]) -> str:
    signature = inspect.signature(function)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "self"]
    text = _MODULE_PREFIX.sub("", f"{name}{signature.replace(parameters=parameters)}")
    return f"```py\n{text.removesuffix(' -> None')}\n```"


def _own_docstring(documented: Any) -> str:
    return inspect.cleandoc(documented.__doc__ or "")


def _class(name: str, documented: type) -> Iterator[str]:
    yield _own_docstring(documented)
    if issubclass(documented, BaseModel):
        fields = documented.model_fields
        rows = [
            [f"`{key}`", _type_in_words(field.annotation), field.description or ""] for key, field in fields.items()
        ]
        yield _table(["Attribute", "Type", "Meaning"], rows)
    else:
        yield _signature(name, documented.__init__)
    own_classes = [base for base in documented.__mro__ if base.__module__.startswith("fairpremium")]
    members = {key: member for base in reversed(own_classes) for key, member in vars(base).items()}
    for key, member in members.items():
        if key.startswith("_"):
            continue
        if isinstance(member, property):
            yield f"### {name}.{key}\n\nA property. {_own_docstring(member)}"
        elif inspect.isroutine(method := getattr(documented, key)):
            yield f"### {name}.{key}\n\n{_signature(key, method)}\n\n{_own_docstring(method)}"


def python_api() -> str:
    public = {name: getattr(fairpremium, name) for name in fairpremium.__all__}
    parts = []
    for name, function in public.items():
        if inspect.isfunction(function):
            parts += [f"## {name}", _signature(f"fairpremium.{name}", function), _own_docstring(function)]
    for name, documented in public.items():
        if inspect.isclass(documented):
            parts += [f"## {name}", *_class(name, documented)]
    return "\n\n".join(parts)


GENERATORS = {"spec": spec, "settings": settings, "command line": command_line, "python api": python_api}
