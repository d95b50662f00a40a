"""report.html: no script, and nothing fetched."""

import json
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from insurer_service.report import charts
from shared.errors import percent

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@cache
def template() -> Template:
    environment = Environment(
        loader=PackageLoader("insurer_service.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": charts.figure, "percent": percent}
    return environment.get_template("report.html")


def render_report(figures: dict[str, Any]) -> str:
    spec = ",\n".join(
        f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in figures["spec"].items()
    )
    return template().render(**figures, charts=charts, policy=POLICY, spec_json=f"{{\n{spec}\n}}")
