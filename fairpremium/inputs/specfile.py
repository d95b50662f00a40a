"""A spec file, split into what each party may see."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from fairpremium.inputs.name_tables import with_tables_read
from fairpremium.inputs.text_files import read_toml
from insurer_service.spec import ModelSpec
from shared.caching import cached_property
from shared.errors import InputError, quoted, suggestion
from shared.options import describe
from shared.tables.table import InputOptions
from shared.tables.text import fold
from ttp_service.custody.spec import AttributeSpec, Sensitive

Section = TypeVar("Section", bound=BaseModel)
_FILE_SECTIONS = ("sensitive", "input", "attributes_input", "claims_input", "areas_input")


def _without_name_table(section: Any) -> Any:
    return section | {"name_table": None} if isinstance(section, dict) else section


@dataclass(frozen=True)
class SpecFile:
    """Each party needs only its own sections, so each is checked when asked for."""

    # Where it came from, for errors.
    path: Path | str
    values: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "SpecFile":
        return cls(path, read_toml(path))

    def __post_init__(self) -> None:
        known = [*ModelSpec.model_fields, *_FILE_SECTIONS]
        for key in self.values:
            if key not in known:
                raise InputError(f"In {self.path}: unknown key {quoted(key)}; {suggestion(str(key), known)}")

    def _section(self, kind: type[Section], values: object, name: str = "") -> Section:
        try:
            return kind.model_validate(values)
        except ValidationError as error:
            raise InputError(f"In {self.path}{f', [{name}]' if name else ''}: {describe(error.errors())}") from None

    @property
    def input(self) -> InputOptions:
        return self._section(InputOptions, self.values.get("input", {}), "input")

    def _input_of(self, section: str) -> InputOptions:
        own = self.values.get(section)
        return self.input if own is None else self._section(InputOptions, own, section)

    @property
    def claims_input(self) -> InputOptions:
        return self._input_of("claims_input")

    @property
    def areas_input(self) -> InputOptions:
        return self._input_of("areas_input")

    @property
    def model(self) -> ModelSpec:
        spec = self._section(ModelSpec, {key: value for key, value in self.values.items() if key not in _FILE_SECTIONS})
        for column in self.sensitive_columns:
            if fold(column) in map(fold, [*spec.columns, *(spec.claims.columns if spec.claims else ())]):
                use = "be a feature" if fold(column) in map(fold, spec.features) else "have another use"
                raise InputError(
                    f"The sensitive column {quoted(column)} cannot also {use}: the insurer must not see it."
                )
        return spec

    def _attributes(self, prepare: Callable[[Any], Any]) -> AttributeSpec:
        if not (sections := self.values.get("sensitive")):
            raise InputError(f"{self.path} has no [sensitive] section.")
        columns = [
            self._section(Sensitive, prepare(each), "sensitive")
            for each in (sections if isinstance(sections, list) else [sections])
        ]
        options = self._input_of("attributes_input")
        return self._section(AttributeSpec, {"id": self.values.get("id"), "input": options, "columns": columns})

    @cached_property
    def attributes(self) -> AttributeSpec:
        folder = self.path.parent if isinstance(self.path, Path) else Path()
        return self._attributes(lambda section: with_tables_read(section, folder))

    @property
    def sensitive_columns(self) -> list[str]:
        """Those that the insurer must not see. An actuary need not have the custodian's tables of names."""
        if "sensitive" not in self.values:
            return []
        return [column for each in self._attributes(_without_name_table).columns for column in each.all_columns]

    @property
    def file_sections(self) -> dict[str, Any]:
        """Those that never go to the insurer service, as JSON."""
        sections = {name: self.values[name] for name in _FILE_SECTIONS if name in self.values}
        return dict(to_jsonable_python(sections, fallback=str))

    @property
    def attribute_columns(self) -> list[str]:
        return [*filter(None, [self.attributes.id]), *self.sensitive_columns]
