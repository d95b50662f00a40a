"""The [sensitive] section of a spec, which only the custodian and the TTP see."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from shared.options import ColumnName, Options, ReleaseEpsilon, is_none, is_unused
from shared.tables.table import InputOptions
from shared.tables.text import fold, level_key
from ttp_service.names.spec import BuiltIn, NameClasses, NameColumns, OwnTables

# Opens the warning that a custodian gets about such a set.
EXACT_SET = "This set is exact:"
RetentionDays = Annotated[float, Field(gt=0, le=36_500)]


def _as_text(given: object) -> object:
    """A code such as 9 may be written without quotes."""
    return str(given) if type(given) in (int, float) else given


class Sensitive(Options):
    column: ColumnName = Field(
        description="The column of the sensitive attribute. With `names`, the file need not have it."
    )
    privatized: bool = Field(
        False,
        description="False for true values, which the TTP randomizes before it stores them. True for values "
        "that are noisy already.",
    )
    keep_probability: float | Literal["unknown"] | None = Field(
        None,
        description='The chance that a stored value is the true one, or "unknown" for noisy values. 1 stores '
        "true values.",
    )
    epsilon: float | None = Field(None, gt=0, description="The ε of randomized response, in place of keep_probability.")
    confusion: dict[str, dict[str, float]] | None = Field(
        None, description="For each true level, the probability of each reported level."
    )
    levels: Annotated[list[ColumnName], Field(min_length=2)] | None = Field(
        None, description="The groups' names. The default is those in the first upload."
    )
    missing: list[Annotated[ColumnName, BeforeValidator(_as_text)]] = Field(
        [], max_length=100, exclude_if=is_unused, description="Values that mean no answer, beside the common ones."
    )
    quantiles: int | None = Field(
        None, ge=2, le=20, description="Cuts a numeric attribute into this many bands of equal size."
    )
    edges: Annotated[list[float], Field(min_length=1, max_length=19)] | None = Field(
        None, exclude_if=is_none, description="Bands a numeric attribute without looking at it. Each starts a band."
    )
    release_epsilon: ReleaseEpsilon | None = Field(
        None, exclude_if=is_none, description="Makes the set private, with this budget for all its fits together."
    )
    names: NameColumns | None = Field(
        None, exclude_if=is_none, description="Infers the attribute from these columns of names."
    )
    name_table: BuiltIn | OwnTables | None = Field(
        None,
        exclude_if=is_none,
        description="The tables for `names`: us-race, which is the default, us-sex, or your own.",
    )
    name_classes: NameClasses | None = Field(
        None,
        exclude_if=is_none,
        description="Describes the classes that `privatize` has made from names. It prints this.",
    )

    @property
    def is_from_names(self) -> bool:
        return bool(self.names or self.name_classes)

    @property
    def required_columns(self) -> list[str]:
        return list(self.names.by_part.values()) if self.names else [self.column]

    @property
    def all_columns(self) -> list[str]:
        """With names, `column` is optional. It holds the groups of those who also reported theirs."""
        return list(dict.fromkeys([*self.required_columns, self.column]))

    @model_validator(mode="after")
    def _names_stand_alone(self) -> Self:
        if self.name_table and not self.names:
            raise ValueError("name_table needs names, the columns to look up in it")
        if self.names and fold(self.column) in map(fold, self.required_columns):
            raise ValueError("with names, column is what to call the attribute, such as race, and no column of names")
        if self.names and (self.privatized or self.name_classes):
            raise ValueError("names are true ones, so they exclude privatized and name_classes")
        if self.name_classes and not self.privatized:
            raise ValueError("name_classes describes what privatize has made, so it needs privatized = true")
        if self.is_from_names and (
            self.confusion or self.quantiles or self.edges or self.keep_probability == "unknown"
        ):
            raise ValueError("names take a keep_probability or an epsilon, and no confusion, quantiles or edges")
        return self

    @model_validator(mode="after")
    def _one_noise(self) -> Self:
        if sum(noise is not None for noise in (self.keep_probability, self.epsilon, self.confusion)) != 1:
            raise ValueError("give exactly one of keep_probability, epsilon and confusion")
        if self.keep_probability == "unknown" and not self.privatized:
            raise ValueError('keep_probability = "unknown" is for values that are already noisy (privatized = true)')
        if self.quantiles and (self.privatized or self.levels or self.confusion):
            raise ValueError("quantiles band true values, so they exclude privatized, levels and confusion")
        if self.edges and (self.quantiles or self.privatized or self.levels or self.confusion):
            raise ValueError("edges band true values, so they exclude quantiles, privatized, levels and confusion")
        if set(map(level_key, self.missing)) & set(map(level_key, self.levels or self.confusion or [])):
            raise ValueError("a value cannot be both a level and listed under missing")
        return self


class AttributeSpec(Options):
    """`id` beside the keys of one [sensitive] section, or beside `columns`, a list of such sections."""

    id: ColumnName | None = None
    input: InputOptions = InputOptions()
    columns: list[Sensitive] = Field(min_length=1, max_length=4)
    release_epsilon: ReleaseEpsilon | None = Field(None, exclude_if=is_none, description="Makes the set private.")

    @property
    def release_budgets(self) -> set[float]:
        given = (self.release_epsilon, *(column.release_epsilon for column in self.columns))
        return {epsilon for epsilon in given if epsilon is not None}

    @property
    def release_budget(self) -> float | None:
        return min(self.release_budgets, default=None)

    @model_validator(mode="before")
    @classmethod
    def _single_column(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "columns" in given:
            return given
        own = {key: value for key, value in given.items() if key in cls.model_fields}
        return {**own, "columns": [{key: value for key, value in given.items() if key not in own}]}

    @model_validator(mode="after")
    def _combinable(self) -> Self:
        if len(self.columns) > 1 and any(column.keep_probability == "unknown" for column in self.columns):
            raise ValueError("an unknown keep probability can be estimated for one sensitive column only")
        if len(self.columns) > 1 and any(column.is_from_names for column in self.columns):
            raise ValueError("an attribute that is inferred from names cannot be combined with another")
        if len(self.release_budgets) > 1:
            raise ValueError("a set has one release_epsilon, for all its columns together")
        if len({column.column for column in self.columns}) < len(self.columns):
            raise ValueError("a sensitive column is listed twice")
        return self
