"""Geometry for the report's charts. The template draws it, so that it alone escapes users' text."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from insurer_service.report.levels import MOST_LEVELS
from shared.errors import percent

_HEIGHT, _LEFT, _RIGHT, _TOP = 190, 58, 10, 10
_NARROW, _WIDE = 450, 930
GROUP_COLOURS = ("#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31", "#7570B3", "#999933")
Point = tuple[float, float]


def figure(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "–"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return (f"{value:,.{decimals}f}" if decimals <= 8 and abs(value) < 1e12 else f"{value:.2g}").replace("-", "−")


def _tick(value: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):g}{suffix}".replace("-", "−")
    return f"{value:g}".replace("-", "−")


def _ticks(values: Sequence[float]) -> list[float]:
    low, high = min(values), max(values)
    span = max(high - low, 1e-3 * abs(high)) or 1
    unit = 10.0 ** math.floor(math.log10(span / 4))
    step = next(unit * factor for factor in (1, 2, 5, 10) if span / (unit * factor) <= 5)
    first = math.floor(low / step)
    return [float(f"{index * step:.10g}") for index in range(first, max(math.ceil(high / step), first + 1) + 1)]


@dataclass
class Series:
    style: str
    points: list[Point]
    joined: bool
    colour: str | None = None
    notes: Sequence[str] = ()


@dataclass
class Chart:
    """Pixel positions. Bars are (x, width, bottom, height, style)."""

    title: str
    width: int
    note: str = ""
    slanted: bool = False
    left: int = _LEFT
    floor: int = _TOP + _HEIGHT
    x_labels: list[tuple[float, str]] = field(default_factory=list)
    y_labels: list[tuple[float, str]] = field(default_factory=list)
    bars: list[tuple[float, float, float, float, str]] = field(default_factory=list)
    series: list[Series] = field(default_factory=list)
    # A second, low panel under the first: its title and the heights of its top and its neutral line.
    strip: tuple[str, float, float] | None = None
    # The height of a line that the values are held against.
    neutral: float | None = None

    @property
    def height(self) -> int:
        longest = max((len(label) for _, label in self.x_labels), default=0)
        return self.floor + (18 + round(4.2 * longest) if self.slanted else 26)

    def y_axis(
        self, values: Sequence[float], label: Callable[[float], str] = _tick, lift: float = 0
    ) -> Callable[[float], float]:
        """`lift` keeps that many pixels free below the axis, for bars."""
        ticks = _ticks(values)

        def place(value: float) -> float:
            return round(_TOP + (_HEIGHT - lift) * (ticks[-1] - value) / (ticks[-1] - ticks[0]), 1)

        self.y_labels = [(place(tick), label(tick)) for tick in ticks]
        return place

    def x_axis(self, values: Sequence[float], label: Callable[[float], str]) -> Callable[[float], float]:
        low, high = min(values), max(values)

        def place(value: float) -> float:
            return round(_LEFT + 14 + (self.width - _LEFT - _RIGHT - 28) * (value - low) / (high - low or 1), 1)

        self.x_labels = [(place(tick), label(tick)) for tick in _ticks(values) if low <= tick <= high]
        return place

    def slots(self, labels: Sequence[str]) -> tuple[list[float], float]:
        room = (self.width - _LEFT - _RIGHT) / len(labels)
        centres = [round(_LEFT + room * (index + 0.5), 1) for index in range(len(labels))]
        self.slanted = max(map(len, labels)) * 6.2 > room
        short = [label if len(label) <= 20 else f"{label[:12]}…{label[-7:]}" for label in labels]
        self.x_labels = list(zip(centres, short, strict=True))
        return centres, room


def _whole_percent(share: float) -> str:
    return _tick(round(100 * share, 6)) + "%"


def factor_chart(factor: dict[str, Any]) -> Chart:
    levels, note = factor["levels"], ""
    if len(levels) > MOST_LEVELS:
        largest = {id(level) for level in sorted(levels, key=lambda level: -level["exposure"])[:MOST_LEVELS]}
        shown = [level for level in levels if id(level) in largest]
        share = sum(level["exposure"] for level in shown) / sum(level["exposure"] for level in levels)
        levels, note = (
            shown,
            f"the {MOST_LEVELS} largest of {len(levels):,} levels, with {percent(share)} of the exposure",
        )
    if not factor["ordered"] and len(levels) > 6:
        levels = sorted(levels, key=lambda level: level["fair"])
    chart = Chart(factor["name"], _WIDE if len(levels) > 18 else _NARROW, note)
    centres, room = chart.slots([level["label"] for level in levels])
    lines = [
        ("group", [level["best_estimates"][head] for level in levels])
        for head in range(len(levels[0]["best_estimates"]))
    ]
    lines += [(name, [level[name] for level in levels]) for name in ("current", "unaware", "fair") if name in levels[0]]
    prices, claims = [value for _, values in lines for value in values], [level["claims"] for level in levels]
    # A thin level's claims can lie far out, and must not flatten the prices.
    reach = 0.6 * (max(prices) - min(prices)) + 0.1 * abs(max(prices))
    shown = [min(max(each, min(prices) - reach), max(prices) + reach) for each in claims]
    place = chart.y_axis([*prices, *shown], lift=44)
    most, width = max(level["exposure"] for level in levels), min(0.7 * room, 60)
    chart.bars = [
        (x - width / 2, width, _TOP + _HEIGHT, 36 * level["exposure"] / most, "exposure")
        for x, level in zip(centres, levels, strict=True)
    ]
    for index, (style, values) in enumerate(lines):
        colour = GROUP_COLOURS[index % len(GROUP_COLOURS)] if style == "group" else None
        chart.series.append(
            Series(style, list(zip(centres, map(place, values), strict=True)), factor["ordered"], colour)
        )
    notes = ["" if seen == real else figure(real, 3) for seen, real in zip(shown, claims, strict=True)]
    chart.series.append(Series("claims", list(zip(centres, map(place, shown), strict=True)), False, notes=notes))
    _add_ratios(chart, centres, width, [level["fair_over_unaware"] or 1 for level in levels])
    return chart


def _add_ratios(chart: Chart, centres: list[float], width: float, ratios: list[float]) -> None:
    reach = _ticks([0, max(max(abs(ratio - 1) for ratio in ratios), 0.005)])[-1]
    top, half = chart.floor + 28, 26
    chart.floor, chart.strip = top + 2 * half, ("Fair ÷ unaware", top, top + half)
    chart.y_labels += [(top + half * (1 - side), f"{1 + side * reach:.4g}") for side in (1, 0, -1)]
    for x, ratio in zip(centres, ratios, strict=True):
        height = half * abs(ratio - 1) / reach
        chart.bars.append(
            (x - width / 2, width, top + half + height * (ratio < 1), height, "less" if ratio < 1 else "more")
        )


def moves_chart(histogram: dict[str, list[float]]) -> Chart:
    chart, edges = Chart("Share of exposure, by change in price", _NARROW), histogram["edges"]
    bars = [bar for bar in zip(edges, edges[1:], histogram["shares"], strict=False) if bar[2] > 0]
    across = chart.x_axis([0, bars[0][0], bars[-1][1]], _whole_percent)
    up = chart.y_axis([0, *histogram["shares"]], _whole_percent)
    for low, high, share in bars:
        chart.bars.append(
            (
                across(low),
                across(high) - across(low) - 2,
                chart.floor,
                chart.floor - up(share),
                "less" if low + high < 0 else "more",
            )
        )
    return chart


def calibration_chart(name: str, tenths: list[dict[str, float]]) -> Chart:
    chart = Chart(f"{name.capitalize()} price against claims", _NARROW, "cheapest first")
    centres, _ = chart.slots([str(number) for number in range(1, len(tenths) + 1)])
    place = chart.y_axis([tenth[key] for tenth in tenths for key in ("claims", "price")])
    for style, key in ((name, "price"), ("claims", "claims")):
        chart.series.append(
            Series(style, [(x, place(t[key])) for x, t in zip(centres, tenths, strict=True)], key == "price")
        )
    return chart


def double_lift_chart(tenths: list[dict[str, float]]) -> Chart:
    chart = Chart("Double lift", _NARROW, "tenths, by fair ÷ today's price")
    centres, _ = chart.slots([str(number) for number in range(1, len(tenths) + 1)])
    place = chart.y_axis([tenth[key] for tenth in tenths for key in ("claims", "current", "fair")])
    for key in ("current", "fair", "claims"):
        chart.series.append(
            Series(key, [(x, place(t[key])) for x, t in zip(centres, tenths, strict=True)], key != "claims")
        )
    return chart


def parity_chart(rows: list[dict[str, Any]]) -> Chart:
    chart = Chart("Deviance against p-rule", _WIDE, "lower is more accurate, right is closer to parity")
    across = chart.x_axis([1.0, *(row["p_rule"] for row in rows)], _whole_percent)
    up = chart.y_axis([row["deviance"] for row in rows])
    for style in ("unaware", "fair", "parity"):
        own = [row for row in rows if row["price"] == style]
        notes = [f"λ = {row['strength']:.3g}" if style == "parity" else style for row in own]
        chart.series.append(Series(style, [(across(r["p_rule"]), up(r["deviance"])) for r in own], True, notes=notes))
    return chart
