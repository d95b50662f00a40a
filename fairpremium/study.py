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
from fairpremium.uploads import Source, Uploads
from insurer_service.exports.export import FORMATS
from insurer_service.report.page import render_report
from shared.errors import InputError
from ttp_service.custody.privacy import EXACT_SET

ExportFormat = Literal["tables", "onnx", "pmml"]
_ATTRIBUTE_SET = "study"
# A study keeps the operator's guards and limits, but must never touch a deployment's database or keys.
_DEPLOYMENT = re.compile(r"FAIRPREMIUM_(TTP|INSURER)_(DATABASE_|TLS_|CLIENT_|TTP_|STUDY_).*", re.IGNORECASE)


Outputs = dict[str, bytes]


def save(outputs: Outputs, directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    for name, content in outputs.items():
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

    def _outputs(self, connection: Path, uploads: Uploads, progress: Callable[[str], None]) -> Outputs:
        spec = self.spec.model.model_dump(mode="json") | ({} if self.seed is None else {"seed": self.seed})
        with (
            CustodianClient.from_connection(connection) as custodian,
            InsurerClient.from_connection(connection) as actuary,
        ):
            progress("Sending the attribute to the TTP")
            stored = custodian.upload(_ATTRIBUTE_SET, uploads.attributes, self.spec.attributes.model_dump(mode="json"))
            # Whoever runs a study holds both files, so there is no insurer to warn of.
            custodians = [warning for warning in stored.warnings if not warning.startswith(EXACT_SET)]
            progress("Sending the policies to the insurer")
            claims = actuary.upload(uploads.claims).id if uploads.claims else None
            model = actuary.fit(actuary.upload(uploads.policies).id, _ATTRIBUTE_SET, spec, claims=claims).id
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

    def _check_outputs_exist(self) -> None:
        model = self.spec.model
        if model.fit.heads != "linear" and self.intervals:
            raise InputError("--intervals needs linear heads.")
        if (model.fit.heads != "linear" or model.transform.kind == "network") and set(self.exports) - {"onnx"}:
            raise InputError("A model with trees or a network can be exported as onnx only.")

    def outputs(self, progress: Callable[[str], None], out: Path | None = None) -> Outputs:
        """If a service fails, its log goes to `out`. Nothing else stays behind."""
        self._check_outputs_exist()
        uploads = Uploads.of(self.spec, self.policies, self.attributes, self.claims)
        if out:
            out.mkdir(parents=True, exist_ok=True)
        environment = {name: value for name, value in os.environ.items() if not _DEPLOYMENT.fullmatch(name)}
        progress("Starting both services")
        with tempfile.TemporaryDirectory(prefix="fairpremium-") as scratch:
            try:
                with launch(Path(scratch), environment=environment, study_seed=self.seed) as services:
                    return self._outputs(services.connection_file, uploads, progress)
            except ServiceError as error:
                if error.status is None or error.status >= 500:
                    raise ServiceError(error.status, f"{error.detail} {_keep_logs(Path(scratch), out)}") from None
                raise

    def run(self, out: Path, progress: Callable[[str], None]) -> dict[str, Any]:
        """Writes into `out` only once everything is in hand, and returns the summary."""
        outputs = self.outputs(progress, out)
        save(outputs, out)
        return dict(json.loads(outputs["summary.json"]))


def _keep_logs(scratch: Path, out: Path | None) -> str:
    logs = sorted(scratch.glob("*.log"))
    if out is None:
        faults = [line for log in logs for line in log.read_text().splitlines() if '"level":"error"' in line]
        return " ".join(faults[-2:])
    for log in logs:
        shutil.copy(log, out)
    return f"The logs are in {out}."
