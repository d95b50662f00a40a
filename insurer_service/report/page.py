"""Fills in the pages, which have no script and fetch nothing."""

import json
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from insurer_service.audit.findings import as_limit, signed
from insurer_service.report import charts, maps
from insurer_service.report.provenance import attribute_sentences
from insurer_service.report.verdict import money
from shared.errors import percent

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@cache
def template(name: str = "report.html") -> Template:
    environment = Environment(
        loader=PackageLoader("insurer_service.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": charts.figure,
        "percent": percent,
        "signed": signed,
        "limit": as_limit,
        "money": money,
    }
    return environment.get_template(name)


def _spec_json(figures: dict[str, Any]) -> str:
    """One key a line. A study's own sections, such as [sensitive], follow those that the insurer service has."""
    spec = figures["spec"] | (figures["study"]["sections"] if figures["study"] else {})
    lines = (f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in spec.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def render_report(figures: dict[str, Any]) -> str:
    common = {"charts": charts, "policy": POLICY, "spec_json": _spec_json(figures)}
    if "alternative" in figures["summary"]:
        return template("alternative.html").render(**figures, **common)
    attribute = attribute_sentences(figures["summary"], figures["noise"], figures["study"])
    # A study writes the table beside the report, and a service has it at the next route.
    levels_link = "levels.csv" if figures["study"] else "levels"
    return template().render(**figures, **common, attribute=attribute, maps=maps, levels_link=levels_link)


def render_comparison(figures: dict[str, Any]) -> str:
    common = {"title": "Two models compared", "charts": charts, "policy": POLICY}
    # The template has a macro that is also named `segments`.
    return template("comparison.html").render(**figures, **common, moved=figures["segments"])
