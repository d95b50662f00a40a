"""The workbook's sheets, in their order. It needs only the model, so it outlasts the portfolio."""

import io
from typing import Any

from insurer_service.exports.workbook.formulas import PRICING, TABLES, why_no_formulas, write_pricing_sheets
from insurer_service.exports.workbook.relativities import levels_of, prices_of, reference_policy
from insurer_service.exports.workbook.sheets import Sheet, Value, Workbook
from insurer_service.models.ranges import Ranges, ranges_of
from insurer_service.models.ready import ReadyModel, load_ready
from insurer_service.party import Insurer
from insurer_service.pricing.rating import Rating
from insurer_service.reviews.findings import AuditFindings, audits_of
from insurer_service.tariffs.use import use_of
from insurer_service.transforms.factors import Factor, LevelFactor

_SUMMARY, _BASE_RATE, _AUDIT = "Summary", "Base rate", "Audit"
_FINDINGS = {"gap": "Gap between groups", "direct": "Direct use", "proxy": "Proxy effect"}
_NOT_A_PRODUCT = (
    "Each relativity changes one factor of the reference policy. Multiplying several of them gives only an "
    "approximate price, since a fair price is an average over groups and not a product."
)
_NO_AUDIT = "This model has no audit. A review with an attribute set audits its price."
_NO_CLAIM = "An audit is statistical evidence, and makes no claim of legal compliance."


def _facts(model: ReadyModel) -> dict[str, Value]:
    spec, summary, mixing = model.plan.spec, model.fitted.summary, model.rating.mixing
    read, scores = summary.get("read", {}), model.summary.get("validation", {})
    weights = ", ".join(
        f"{level} {share:.2%}" for level, share in zip(model.rating.levels, mixing.distribution, strict=True)
    )
    return {
        "Model": model.id,
        "Made with": f"fairpremium {model.summary.get('version', '')}".strip(),
        "Alternative": model.summary.get("alternative", {}).get("description"),
        "Response": spec.response
        if len(model.rating.parts) == 1
        else f"a whole premium from {len(model.rating.parts)} fits",
        "Family": spec.family if len(model.rating.parts) == 1 else None,
        "Fields of a quote": ", ".join(model.rating.fields),
        "Policies": summary["rows"],
        "Exposure, in years": read.get("exposure_years"),
        "Claims": read.get("claims"),
        "Extract's date": read.get("as_of"),
        "SHA-256 of the portfolio": model.portfolio_sha256,
        "Weights of the groups": None if model.rating.is_alternative else weights,
        "Balance": None if model.rating.is_alternative else spec.pricing.balance,
        "Estimator": summary.get("estimator"),
        "Privacy budget spent, ε": summary.get("release_epsilon"),
        "Held-out deviance": scores.get("fair", {}).get("deviance"),
        "The same for a flat price": scores.get("flat", {}).get("deviance"),
    }


def _period_in_words(period: dict[str, Any]) -> str:
    until = f" until {period['end']}" if period["end"] else ""
    approval = f", and approved by {period['approved_by']}" if period["approved_by"] else ""
    action = "Rolled back to" if period["is_rollback"] else "Asked for"
    return f"{period['tariff']}, from {period['start']}{until}. {action} by {period['asked_by']}{approval}."


def _style_of_fact(value: Value) -> str:
    if not isinstance(value, int | float):
        return "text"
    return "whole fact" if value % 1 == 0 else "fact"


def _write_summary(sheet: Sheet, model: ReadyModel, use: dict[str, Any], formulas_lack: str | None) -> None:
    sheet.title("A fair tariff")
    sheet.notes(
        ["Prices are per unit of exposure.", _NOT_A_PRODUCT, formulas_lack or f"The sheet “{PRICING}” is exact."]
    )
    sheet.skip()
    rows: list[tuple[str, Value]] = [(name, value) for name, value in _facts(model).items() if value is not None]
    rows += [("In force as", _period_in_words(period)) for period in use["periods"]]
    rows += [("Warning", warning) for warning in model.summary["warnings"]]
    for name, value in rows:
        sheet.row([name, value], ["label", _style_of_fact(value)])


def _write_base_rate(sheet: Sheet, rating: Rating, base_rate: float) -> None:
    sheet.title(_BASE_RATE)
    sheet.notes(["The base rate is the fair price of the reference policy, per unit of exposure."])
    sheet.skip()
    sheet.row([_BASE_RATE, base_rate], ["result"])
    sheet.header(["Field", "Reference policy", "Note"], text_columns=3)
    for name, value in reference_policy(rating).items():
        sheet.row([name, value], ["label", "label" if isinstance(value, str) else "plain"])
    for name, role in {each.name: each.role for part in rating.parts for each in part.multipliers}.items():
        sheet.row([name, 1, f"The {role}, which each policy brings"], ["label", "plain"])
    for name, control in rating.controls.items():
        sheet.row([name, control.reference, "A control, which is always priced at this level"], ["label", "plain"])


def _write_factor(sheet: Sheet, rating: Rating, factor: Factor, ranges: Ranges, base_rate: float) -> None:
    levels = levels_of(factor, rating, ranges)
    prices = prices_of(rating, factor.name, [level.value for level in levels]).tolist()
    is_number = not isinstance(factor, LevelFactor)
    sheet.title(factor.name)
    sheet.notes(["The fair price of the reference policy in each level, and that price over the base rate."])
    sheet.header(["Level", "Relativity", "Fair price", *["Priced at"] * is_number], freeze=True)
    for level, price in zip(levels, prices, strict=True):
        sheet.row(
            [level.label, price / base_rate, price, *[level.value] * is_number], ["label", "ratio", "price", "number"]
        )


def _write_audit(sheet: Sheet, audit: AuditFindings) -> None:
    sheet.notes([f"This is the audit of {audit.subject}."])
    sheet.header(["Finding", "Verdict", "Estimate", "Low", "High"], text_columns=2)
    sheet.row(["In all", audit.verdict], ["label"])
    for kind, verdict in audit.verdicts.items():
        sheet.row([_FINDINGS[kind], verdict], ["label"])
        for each in (each for each in audit.measures if each.kind == kind):
            interval = each.interval or {}
            figures = [interval.get(key) for key in ("estimate", "low", "high")]
            sheet.row([f"    {each.label}", each.verdict, *figures], ["label", "label", "change"])
    sheet.skip()
    sheet.notes(audit.findings)
    sheet.skip()


def _write_audits(sheet: Sheet, audits: list[AuditFindings]) -> None:
    sheet.title(_AUDIT)
    for audit in audits:
        _write_audit(sheet, audit)
    sheet.notes([f"Low and high are the ends of a 95% interval. {_NO_CLAIM}" if audits else _NO_AUDIT])


def write_workbook(insurer: Insurer, model_id: str) -> bytes:
    model = load_ready(insurer, model_id)
    rating, ranges = model.rating, ranges_of(insurer, model_id, model.rating)
    base_rate = float(prices_of(rating, None, [None])[0])
    formulas_lack = why_no_formulas(rating)

    file = io.BytesIO()
    book = Workbook(file, [_SUMMARY, _BASE_RATE, _AUDIT, PRICING, TABLES])
    _write_summary(book.sheet(_SUMMARY, [28, 80]), model, use_of(insurer, model_id), formulas_lack)
    _write_base_rate(book.sheet(_BASE_RATE, [28, 22, 46]), rating, base_rate)
    for name, factor in rating.factors.items():
        _write_factor(book.sheet(book.free_name(name), [30, 14, 18, 16]), rating, factor, ranges, base_rate)
    _write_audits(book.sheet(_AUDIT, [40, 20, 12, 12, 12]), audits_of(insurer, model))
    if formulas_lack is None:
        write_pricing_sheets(book, rating)
    book.close()
    return file.getvalue()
