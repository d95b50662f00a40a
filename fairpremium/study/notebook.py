"""`fairpremium.run` and `fairpremium.inspect`: a whole study from Python."""

import html
import json
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from fairpremium.client.connection import FilePath, ServiceError
from fairpremium.study.hosting import hosting
from shared.errors import InputError


class Result:
    """A finished study. As the last line of a notebook's cell, it shows its report."""

    def __init__(self, prices: Any, outputs: Mapping[str, bytes]) -> None:
        self.prices = prices
        self.alternative_prices: Any = None
        self.summary: dict[str, Any] = json.loads(outputs["summary.json"])
        self._outputs = dict(outputs)

    def save(self, directory: FilePath) -> None:
        """Writes the files that `fairpremium run` writes."""
        from fairpremium.study.steps import save

        save(self._outputs, Path(directory))

    def __repr__(self) -> str:
        figures = json.loads(self._outputs["report.json"])
        opening = f"Fair prices for {self.summary['rows']:,} policies."
        return "\n".join([opening, figures["read_sentence"], *figures["findings"]])

    def _repr_html_(self) -> str:
        # In a frame, so that the report's styles stay out of the notebook's.
        page = html.escape(self._outputs["report.html"].decode())
        style = "width: 100%; height: 720px; border: 0; background: white"
        return f'<iframe title="Fair price report" sandbox style="{style}" srcdoc="{page}"></iframe>'


def inspect(policies: Any, *, claims: Any = None, input: Mapping[str, Any] | None = None) -> str:
    """Return a starter spec as TOML, with the reason for each column in a comment.

    Each table is a path, or a pandas or polars frame. `input` has the keys of [input], for the policies.
    """
    from pydantic import ValidationError

    from fairpremium.inputs.uploads import read_file
    from fairpremium.inspecting.starter_spec import Inspection
    from shared.options import describe
    from shared.tables.table import InputOptions

    try:
        options = InputOptions.model_validate(dict(input or {}))
        claim_table = None if claims is None else read_file(claims, InputOptions(), "claims")
        return Inspection.of(read_file(policies, options, "policies"), options, claim_table).spec
    except ValidationError as error:
        raise ServiceError(InputError.status, f"In input: {describe(error.errors())}") from None
    except InputError as error:
        raise ServiceError(error.status, str(error)) from None


def run(
    spec: Mapping[str, Any] | FilePath,
    policies: Any,
    *,
    attributes: Any = None,
    claims: Any = None,
    areas: Any = None,
    seed: int | None = None,
    alternative: str | None = None,
) -> Result:
    """Starts both services, does the whole job through them, and stops them.

    `spec` is a dict or a TOML file. Each table is a path, or a pandas or polars frame. The prices are a pandas
    frame if the policies are one, and a polars frame otherwise. Bad input raises ServiceError, with status 422.
    `areas` is the table that the spec's [territory] reads.
    `alternative` names one of the audit's, whose prices are then the result's `alternative_prices`.
    """
    if seed is not None and not (isinstance(seed, Integral) and 0 <= int(seed) < 1 << 32):
        raise ServiceError(InputError.status, "The seed must be a whole number from 0 to 4,294,967,295.")
    seed = None if seed is None else int(seed)
    with hosting(seed) as host:
        # Imported here, while the services start.
        from fairpremium.inputs.frames import prices_like
        from fairpremium.inputs.specfile import SpecFile
        from fairpremium.study.steps import Study

        try:
            sections = SpecFile("the spec", dict(spec)) if isinstance(spec, Mapping) else SpecFile.read(Path(spec))
            study = Study(sections, policies, attributes, claims, seed, alternative=alternative, areas=areas)
            outputs = study.outputs(host, lambda _: None)
        except InputError as error:
            raise ServiceError(error.status, str(error)) from None
    result = Result(prices_like(policies, outputs["prices.csv"], sections.model.id), outputs)
    if adopted := outputs.get("alternative/prices.csv"):
        result.alternative_prices = prices_like(policies, adopted, sections.model.id)
    return result
