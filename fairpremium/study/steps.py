"""A whole job on one machine, through both services."""

import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from fairpremium.client import CustodianClient, InsurerClient, ServiceError
from fairpremium.client.answers import AttributeSet
from fairpremium.inputs.specfile import SpecFile
from fairpremium.inputs.uploads import Source, Uploads
from fairpremium.study.hosting import Host
from insurer_service.audit.rules import ALTERNATIVES
from insurer_service.exports.formats import FORMATS
from insurer_service.report.levels import levels_csv
from insurer_service.report.page import render_report, template
from shared.errors import InputError, quoted, suggestion
from ttp_service.custody.spec import EXACT_SET

ExportFormat = Literal["tables", "onnx", "pmml", "xlsx"]
Outputs = dict[str, bytes]
_ATTRIBUTE_SET = "study"


def save(outputs: Outputs, directory: Path) -> None:
    for name, content in outputs.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(content)


@dataclass(frozen=True)
class Study:
    spec: SpecFile
    policies: Source
    attributes: Source | None = None
    claims: Source | None = None
    seed: int | None = None
    intervals: bool = False
    exports: Sequence[ExportFormat] = ()
    alternative: str | None = None
    areas: Source | None = None

    def _check_outputs_exist(self) -> None:
        model = self.spec.model
        if model.fit.heads != "linear" and self.intervals:
            raise InputError("--intervals needs linear heads.")
        if (model.fit.heads != "linear" or model.transform.kind == "network") and set(self.exports) - {"onnx", "xlsx"}:
            raise InputError("A model with trees or a network can be exported as onnx only, or filed as xlsx.")
        if self.alternative is not None and not (model.current_premium or model.base_price):
            raise InputError("An alternative comes from an audit, so the spec needs current_premium or base_price.")
        if self.alternative is not None and self.alternative not in ALTERNATIVES:
            hint = suggestion(self.alternative, ALTERNATIVES)
            raise InputError(f"There is no alternative {quoted(self.alternative)}; {hint}")

    def _fit(
        self,
        connection: Path,
        actuary: InsurerClient,
        pool: ThreadPoolExecutor,
        uploads: Uploads,
        progress: Callable[[str], None],
    ) -> tuple[str, AttributeSet]:
        """The model's id, and what the custodian was told."""
        spec = self.spec.model.model_dump(mode="json") | ({} if self.seed is None else {"seed": self.seed})
        progress("Sending the attribute to the TTP, and the policies to the insurer")
        portfolio = pool.submit(actuary.upload, uploads.policies)
        claims = pool.submit(actuary.upload, uploads.claims) if uploads.claims else None
        areas = pool.submit(actuary.upload, uploads.areas) if uploads.areas else None
        with CustodianClient.from_connection(connection) as custodian:
            stored = custodian.upload(_ATTRIBUTE_SET, uploads.attributes, self.spec.attributes.model_dump(mode="json"))
        # Whoever runs a study holds both files, so there is no insurer to warn of.
        warnings = [warning for warning in stored.warnings if not warning.startswith(EXACT_SET)]
        model = actuary.fit(
            portfolio.result().id,
            _ATTRIBUTE_SET,
            spec,
            claims=claims.result().id if claims else None,
            areas=areas.result().id if areas else None,
        ).id
        try:
            actuary.wait(model, on_progress=lambda found: progress(found.progress or "Transforming the factors"))
        except ServiceError as error:
            # The TTP may not tell an insurer why, but here the user is the custodian too.
            hints = warnings if "matched people" in error.detail or "must match" in error.detail else []
            raise ServiceError(error.status, " ".join([error.detail, *hints])) from None
        return model, replace(stored, warnings=warnings)

    def _provenance(self, uploads: Uploads, stored: AttributeSet) -> dict[str, Any]:
        """What the report must say of this study, and the insurer service cannot know."""
        attributes = self.spec.attributes
        tables = (self.policies, self.attributes, self.claims, self.areas)
        return {
            "seed": self.seed,
            "has_attributes_file": self.attributes is not None,
            "attributes_sha256": uploads.attributes_sha256,
            "randomizes": any(not each.privatized for each in attributes.columns),
            "frames": any(table is not None and not isinstance(table, str | os.PathLike) for table in tables),
            "sections": self.spec.file_sections,
            **({"names_found": stored.names_found} if stored.names_found else {}),
        }

    def _files_of(
        self, actuary: InsurerClient, pool: ThreadPoolExecutor, model: str, study: dict[str, Any], warnings: list[str]
    ) -> Outputs:
        prices = pool.submit(actuary.prices, model)
        figures: dict[str, Any] = actuary.figures(model) | {"study": study}
        figures["summary"]["warnings"] = list(dict.fromkeys([*figures["summary"]["warnings"], *warnings]))
        if "names" in figures["summary"] and "names_found" in study:
            figures["summary"]["names"]["found"] = study["names_found"]
        outputs = {
            "summary.json": json.dumps(figures["summary"], indent=2).encode(),
            "report.json": json.dumps(figures, indent=2).encode(),
            "report.html": render_report(figures).encode(),
            "prices.csv": prices.result(),
        }
        if figures.get("large_factors") or figures.get("territory"):
            outputs["levels.csv"] = levels_csv(figures)
        return outputs | {FORMATS[kind].file_name: actuary.export(model, kind) for kind in self.exports}

    def _fetch(
        self, actuary: InsurerClient, pool: ThreadPoolExecutor, model: str, study: dict[str, Any], warnings: list[str]
    ) -> Outputs:
        outputs = {}
        if self.alternative:
            try:
                adopted = actuary.wait(actuary.adopt(model, self.alternative).id).id
            except ServiceError as error:
                if error.status != InputError.status:
                    raise
                # Which alternatives there are depends on the findings, and the study itself is still good.
                warnings = [*warnings, f"No alternative was written. {error.detail}"]
            else:
                files = self._files_of(actuary, pool, adopted, study, [])
                outputs = {f"alternative/{name}": content for name, content in files.items()}
        if self.intervals:
            outputs |= {"intervals.csv": actuary.intervals(model), "coefficients.csv": actuary.coefficients(model)}
        return outputs | self._files_of(actuary, pool, model, study, warnings)

    def outputs(self, host: Host, progress: Callable[[str], None], out: Path | None = None) -> Outputs:
        """If a service fails, its log goes to `out`."""
        self._check_outputs_exist()
        uploads, pool = (
            Uploads.of(self.spec, self.policies, self.attributes, self.claims, self.areas),
            ThreadPoolExecutor(1),
        )
        if out:
            out.mkdir(parents=True, exist_ok=True)
        progress("Starting both services")
        template()
        try:
            with InsurerClient.from_connection(connection := host.connection_file()) as actuary:
                model, stored = self._fit(connection, actuary, pool, uploads, progress)
                progress("Writing the prices and the report")
                return self._fetch(actuary, pool, model, self._provenance(uploads, stored), stored.warnings)
        except ServiceError as error:
            if error.status is None or error.status >= 500:
                raise ServiceError(error.status, f"{error.detail} {host.keep_logs(out)}") from None
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def run(self, host: Host, out: Path, progress: Callable[[str], None]) -> dict[str, Any]:
        """Writes into `out` only once everything is in hand, and returns the summary."""
        outputs = self.outputs(host, progress, out)
        save(outputs, out)
        return dict(json.loads(outputs["summary.json"]))
