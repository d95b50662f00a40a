"""A whole job on one machine, through both services."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from fairpremium.client import CustodianClient, InsurerClient, ServiceError
from fairpremium.launcher import launch
from fairpremium.specfile import SpecFile
from insurer_service.exports.export import FORMATS
from insurer_service.report.page import render_report
from shared.errors import InputError, ProblemError
from shared.tables.reader import read_table
from shared.tables.table import InputOptions, Table
from ttp_service.custody.privacy import EXACT_SET

ExportFormat = Literal["tables", "onnx", "pmml"]
_ATTRIBUTE_SET = "study"
# A study keeps the operator's guards and limits, but must never touch a deployment's database or keys.
_DEPLOYMENT = re.compile(r"FAIRPREMIUM_(TTP|INSURER)_(DATABASE_|TLS_|CLIENT_|TTP_|STUDY_).*", re.IGNORECASE)


def read_file(path: Path, options: InputOptions) -> Table:
    try:
        return read_table(path.read_bytes(), options)
    except ProblemError as error:
        raise InputError(f"In {path}: {error}") from None


def _only(table: Table, columns: list[str], path: Path) -> bytes:
    try:
        return table.only(columns).pack()
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def policies_upload(spec: SpecFile, path: Path, table: Table | None = None) -> bytes:
    """Only the columns that the spec uses, so never the sensitive one."""
    return _only(table or read_file(path, spec.input), spec.model.columns, path)


def attributes_upload(spec: SpecFile, path: Path, table: Table | None = None) -> bytes:
    """Only the id and the sensitive columns, so never a rating factor."""
    attributes = spec.attributes
    columns = [*filter(None, [attributes.id]), *(each.column for each in attributes.columns)]
    return _only((table or read_file(path, attributes.input)).without_warnings_that_name_columns(), columns, path)


@dataclass(frozen=True)
class Study:
    spec: SpecFile
    policies: Path
    attributes: Path | None = None
    seed: int | None = None
    intervals: bool = False
    exports: Sequence[ExportFormat] = ()

    def _uploads(self) -> tuple[bytes, bytes]:
        spec, own_file = self.spec, self.attributes
        if own_file and spec.attributes.id is None:
            raise InputError("With --attributes the spec needs `id`, the column that joins the two files.")
        table = read_file(self.policies, spec.input)
        attributes = attributes_upload(spec, own_file) if own_file else attributes_upload(spec, self.policies, table)
        return policies_upload(spec, self.policies, table), attributes

    def _outputs(
        self, connection: Path, uploads: tuple[bytes, bytes], progress: Callable[[str], None]
    ) -> dict[str, bytes]:
        spec = self.spec.model.model_dump(mode="json") | ({} if self.seed is None else {"seed": self.seed})
        with (
            CustodianClient.from_connection(connection) as custodian,
            InsurerClient.from_connection(connection) as actuary,
        ):
            progress("Sending the attribute to the TTP")
            stored = custodian.upload(_ATTRIBUTE_SET, uploads[1], self.spec.attributes.model_dump(mode="json"))
            # Whoever runs a study holds both files, so there is no insurer to warn of.
            custodians = [warning for warning in stored.warnings if not warning.startswith(EXACT_SET)]
            progress("Sending the policies to the insurer")
            model = actuary.fit(actuary.upload(uploads[0]).id, _ATTRIBUTE_SET, spec).id
            try:
                actuary.wait(model, on_progress=lambda found: progress(found.progress or "Transforming the factors"))
            except ServiceError as error:
                # The TTP may not tell an insurer why, but here the user is the custodian too.
                hints = custodians if "matched people" in error.detail or "must match" in error.detail else []
                raise ServiceError(error.status, " ".join([error.detail, *hints])) from None
            progress("Writing the prices and the report")
            figures: dict[str, Any] = actuary.figures(model)
            figures["summary"]["warnings"] = list(dict.fromkeys([*figures["summary"]["warnings"], *custodians]))
            outputs = {
                "prices.csv": actuary.prices(model),
                "summary.json": json.dumps(figures["summary"], indent=2).encode(),
                "report.json": json.dumps(figures, indent=2).encode(),
                "report.html": render_report(figures).encode(),
            }
            if self.intervals:
                outputs |= {"intervals.csv": actuary.intervals(model), "coefficients.csv": actuary.coefficients(model)}
            return outputs | {FORMATS[kind].file_name: actuary.export(model, kind) for kind in self.exports}

    def run(self, out: Path, progress: Callable[[str], None]) -> dict[str, Any]:
        """Writes into `out` only once everything is in hand, and returns the summary."""
        model = self.spec.model
        if model.fit.heads != "linear" and self.intervals:
            raise InputError("--intervals needs linear heads.")
        if (model.fit.heads != "linear" or model.transform.kind == "network") and set(self.exports) - {"onnx"}:
            raise InputError("A model with trees or a network can be exported as onnx only.")
        uploads = self._uploads()
        out.mkdir(parents=True, exist_ok=True)
        environment = {name: value for name, value in os.environ.items() if not _DEPLOYMENT.fullmatch(name)}
        progress("Starting both services")
        with tempfile.TemporaryDirectory(prefix="fairpremium-") as scratch:
            try:
                with launch(Path(scratch), environment=environment, study_seed=self.seed) as services:
                    outputs = self._outputs(services.connection_file, uploads, progress)
            except ServiceError as error:
                if error.status is None or error.status >= 500:
                    for log in Path(scratch).glob("*.log"):
                        shutil.copy(log, out)
                    raise ServiceError(error.status, f"{error.detail} The logs are in {out}.") from None
                raise
        for name, content in outputs.items():
            (out / name).write_bytes(content)
        return dict(json.loads(outputs["summary.json"]))
