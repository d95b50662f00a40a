"""The page that shows a model's reviews over time."""

from typing import Any

from insurer_service.report.charts import Chart, Series
from insurer_service.report.page import POLICY, template
from insurer_service.reviews.drift import MATERIAL_INDEX
from insurer_service.reviews.records import FactorReview, Review

_WIDTH = 450
_INTERVAL_WIDTH = 5
# The charts and the table of drift show the latest so many.
_MOST_REVIEWS = 12
_MOST_LEVELS = 16
# A thin level's interval is cut off here, so that it does not flatten the others.
_HIGHEST_RATIO = 3


def _ratio_chart(title: str, note: str, labels: list[str], ratios: list[dict[str, float]], alarms: list[bool]) -> Chart:
    chart = Chart(title, _WIDTH, note)
    centres, _ = chart.slots(labels)
    top = max(_HIGHEST_RATIO, *(ratio["estimate"] for ratio in ratios))
    highs = [min(ratio["high"], top) for ratio in ratios]
    place = chart.y_axis([0.95, 1.05, *highs, *(ratio["low"] for ratio in ratios)])
    chart.neutral = place(1)
    for x, ratio, high in zip(centres, ratios, highs, strict=True):
        bottom = place(ratio["low"])
        chart.bars.append((x - _INTERVAL_WIDTH / 2, _INTERVAL_WIDTH, bottom, bottom - place(high), "interval"))
    points = [(x, place(ratio["estimate"])) for x, ratio in zip(centres, ratios, strict=True)]
    chart.series.append(Series("fair", points, joined=False))
    alarmed = [point for point, is_alarm in zip(points, alarms, strict=True) if is_alarm]
    chart.series.append(Series("alarm", alarmed, joined=False, notes=["alarm"] * len(alarmed)))
    return chart


def _total_chart(numbered: dict[int, Review]) -> Chart:
    ratios = [review.actual_over_expected.model_dump() for review in numbered.values()]
    alarms = [any(alarm.factor is None for alarm in review.alarms) for review in numbered.values()]
    return _ratio_chart("Actual ÷ expected claims", "by review", list(map(str, numbered)), ratios, alarms)


def _drift_chart(numbered: dict[int, Review]) -> Chart:
    chart = Chart("The largest drift of any factor", _WIDTH, "stability index, by review")
    centres, _ = chart.slots(list(map(str, numbered)))
    # What chance explains grows with a factor's levels, and would hide the drift of the others.
    largest = [
        max((factor.drift.index - factor.drift.by_chance for factor in review.factors), default=0)
        for review in numbered.values()
    ]
    place = chart.y_axis([0, 1.2 * MATERIAL_INDEX, *largest])
    chart.neutral = place(MATERIAL_INDEX)
    points = [(x, place(max(index, 0))) for x, index in zip(centres, largest, strict=True)]
    chart.series.append(Series("fair", points, joined=True))
    return chart


def _factor_chart(factor: FactorReview, review: Review) -> Chart:
    alarmed = {alarm.level for alarm in review.alarms if alarm.factor == factor.name}
    measured = [level for level in factor.levels if level.actual_over_expected]
    ranked = sorted(measured, key=lambda level: (level.level not in alarmed, -level.exposure_share))
    names = {level.level for level in ranked[:_MOST_LEVELS]}
    levels = [level for level in measured if level.level in names]
    note = f"{len(levels)} of {factor.level_count:,} levels" if len(levels) < factor.level_count else ""
    ratios = [level.actual_over_expected.model_dump() for level in levels if level.actual_over_expected]
    labels = [level.level for level in levels]
    return _ratio_chart(factor.name, note, labels, ratios, [label in alarmed for label in labels])


def render_trend(model: str, reviews: list[Review]) -> str:
    numbered = dict(list(enumerate(reviews, 1))[-_MOST_REVIEWS:])
    shown: dict[str, Any] = {"reviews": [review.model_dump(mode="json") for review in reviews], "numbered": numbered}
    if reviews:
        latest = reviews[-1]
        shown["trends"] = [_total_chart(numbered), _drift_chart(numbered)]
        shown["by_factor"] = [_factor_chart(factor, latest) for factor in latest.factors]
    return template("trend.html").render(title="Reviews", policy=POLICY, model=model, **shown)
