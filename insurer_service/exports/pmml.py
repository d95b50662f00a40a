"""A rating with linear heads as PMML 4.4. A policy that the service would refuse gets no price."""

import re
from xml.etree.ElementTree import Element, indent, tostring

import numpy as np

from insurer_service.exports.linear import linear_coefficients, output_name, spellings
from insurer_service.pricing.rating import Part, Rating
from insurer_service.transforms.base_levels import PairEffects, against_base
from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor, NumberFactor
from insurer_service.transforms.transform import Term
from shared import VERSION
from shared.errors import InputError, quoted
from shared.records import Floats
from shared.solver.families import LOGIT_BOUND

_DOUBLE = {"optype": "continuous", "dataType": "double"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def _element(tag: str, *children: Element, text: str | None = None, **attributes: str) -> Element:
    for value in (text or "", *attributes.values()):
        if _NOT_XML.search(value):
            raise InputError(f"{quoted(value)} has a control character, which PMML cannot hold.")
    element = Element(tag, attributes)
    element.text = text
    element.extend(children)
    return element


def _number(value: float) -> str:
    return repr(float(value))


def _apply(function: str, *arguments: Element | float, **attributes: str) -> Element:
    parts = (
        a if isinstance(a, Element) else _element("Constant", text=_number(a), dataType="double") for a in arguments
    )
    return _element("Apply", *parts, function=function, **attributes)


def _fold(function: str, terms: list[Element]) -> Element:
    """Flat, since JPMML refuses an expression that is nested over 100 deep. No term is ever missing."""
    return terms[0] if len(terms) == 1 else _apply({"+": "sum", "*": "product"}.get(function, function), *terms)


def _reference(name: str) -> Element:
    return _element("FieldRef", field=name)


def _effect(term: Term, effects: Floats) -> Element:
    factor = term.factor
    if isinstance(factor, LevelFactor):
        rows = (
            _element("row", _element("level", text=level), _element("effect", text=_number(effects[code])))
            for level, code in spellings(factor).items()
        )
        empty = {"mapMissingTo": _number(effects[factor.empty_code or 0])}
        pair = _element("FieldColumnPair", field=factor.name, column="level")
        return _element(
            "MapValues", pair, _element("InlineTable", *rows), outputColumn="effect", dataType="double", **empty
        )
    if isinstance(factor, BandFactor):
        bins = []
        # JPMML rejects an interval with no bounds, so a lone band is cut in two.
        edges, by_band = (factor.edges, effects) if factor.edges else ([0.0], effects[[0, 0]])
        for effect, low, high in zip(by_band, [None, *edges], [*edges, None], strict=False):
            margins = {side: _number(at) for side, at in (("leftMargin", low), ("rightMargin", high)) if at is not None}
            interval = _element("Interval", closure="openOpen" if low is None else "closedOpen", **margins)
            bins.append(_element("DiscretizeBin", interval, binValue=_number(effect)))
        empty = {"mapMissingTo": _number(effects[factor.empty_code])}
        return _element("Discretize", *bins, field=factor.name, dataType="double", **empty)
    assert isinstance(factor, NumberFactor)
    is_empty = _apply("isMissing", _reference(factor.name))
    if term.labels:
        return _apply("if", is_empty, effects[1], effects[0])
    slope = _apply("*", _apply("-", _reference(factor.name), factor.reference), effects[0] / factor.scale)
    return _apply("if", is_empty, 0.0, slope)


def _pair_effect(pair: PairEffects, name: str, fields: list[Element]) -> Element:
    """Looks the effect up by the pair's number, and multiplies it by each side that is a number."""
    strides = (pair.effects.shape[1], 1)
    coded = [
        _effect(s, np.arange(len(s.labels)) * float(n)) for s, n in zip(pair.sides, strides, strict=True) if s.labels
    ]
    numbers = [_effect(side, np.ones(1)) for side in pair.sides if not side.labels]
    if not coded:
        return _apply("product", *numbers, pair.effects[0, 0])
    for side, code in enumerate(coded):
        fields.append(_element("DerivedField", code, name=f"{name}/{side}", **_DOUBLE))
    number = _fold("+", [_reference(f"{name}/{side}") for side in range(len(coded))])
    fields.append(_element("DerivedField", number, name=f"{name}/pair", **_DOUBLE))
    bins = [
        _element(
            "DiscretizeBin",
            _element("Interval", closure="closedOpen", leftMargin=_number(at - 0.5), rightMargin=_number(at + 0.5)),
            binValue=_number(float(effect)),
        )
        for at, effect in enumerate(pair.effects.ravel())
    ]
    fields.append(
        _element(
            "DerivedField",
            _element("Discretize", *bins, field=f"{name}/pair", dataType="double"),
            name=f"{name}/effect",
            **_DOUBLE,
        )
    )
    return _fold("*", [_reference(f"{name}/effect"), *numbers])


def _head(part: Part, coefficients: Floats, name: str, fields: list[Element]) -> Element:
    found = against_base(part.transform, coefficients)
    effects = [_effect(term, own) for term, own in found.mains if term.name not in part.transform.controls]
    effects += [_pair_effect(pair, f"{name}/pair{number}", fields) for number, pair in enumerate(found.pairs)]
    terms = [_element("Constant", text=_number(float(found.base)), dataType="double")]
    for index, effect in enumerate(effects):
        fields.append(_element("DerivedField", effect, name=f"{name}/{index}", **_DOUBLE))
        terms.append(_reference(f"{name}/{index}"))
    score = _fold("+", terms)
    if part.heads.link == "logit":
        # As a mean within the same bounds as the service's.
        fields.append(_element("DerivedField", score, name=name, **_DOUBLE))
        upper = _apply("if", _apply("greaterThan", _reference(name), LOGIT_BOUND), LOGIT_BOUND, _reference(name))
        bounded = _apply("if", _apply("lessThan", _reference(name), -LOGIT_BOUND), -LOGIT_BOUND, upper)
        return _apply("/", 1.0, _apply("+", 1.0, _apply("exp", _apply("*", -1.0, bounded))))
    return _apply("exp", score) if part.heads.link == "log" else score


def _multiplier(name: str) -> Element:
    return _apply("if", _apply("isMissing", _reference(name)), 1.0, _reference(name))


def _split_heads(part: Part, coefficients: Floats, name: str, fields: list[Element], price: str | None) -> list[str]:
    """Fields for price · ρ_d / (Σ p ρ)^λ. With no price, they are the multipliers alone."""
    assert part.split is not None

    def field(label: str, expression: Element) -> str:
        fields.append(_element("DerivedField", expression, name=f"{name}/{label}", **_DOUBLE))
        return f"{name}/{label}"

    def each(label: str, rows: Floats) -> list[str]:
        return [field(f"{label}{d}", _head(part, row, f"{name}/{label}{d}", fields)) for d, row in enumerate(rows)]

    odds, relativities = each("odds", part.split.group_logits), each("relativity", coefficients)
    weighted = _fold("+", [_apply("*", _reference(o), _reference(r)) for o, r in zip(odds, relativities, strict=True)])
    mean = _apply("/", weighted, _fold("+", list(map(_reference, odds))))
    level = field("level", _apply("/", _multiplier(price) if price else 1.0, _apply("pow", mean, part.split.power)))
    return [field(f"head{d}", _apply("*", _reference(level), _reference(own))) for d, own in enumerate(relativities)]


def _heads(part: Part, name: str, fields: list[Element], price: str | None) -> list[Element]:
    coefficients = linear_coefficients(part, "pmml")
    if part.split:
        return list(map(_reference, _split_heads(part, coefficients, name, fields, price)))
    heads = [_head(part, row, f"{name}/{head}", fields) for head, row in enumerate(coefficients)]
    return [_apply("*", head, _multiplier(part.offset.name)) for head in heads] if part.offset else heads


def _data_field(factor: Factor) -> Element:
    if not isinstance(factor, LevelFactor):
        return _element("DataField", name=factor.name, **_DOUBLE)
    values = (_element("Value", value=level) for level in spellings(factor))
    blank = _element("Value", value="", property="missing")
    return _element("DataField", *values, blank, name=factor.name, optype="categorical", dataType="string")


def _never_empty(rating: Rating) -> list[str]:
    factors = (factor for part in rating.parts for factor in part.transform.quoted)
    strict = (f for f in factors if (f.empty_code is None if isinstance(f, LevelFactor) else not f.accepts_empty))
    return list(dict.fromkeys(factor.name for factor in strict))


def write_pmml(rating: Rating, model: str) -> bytes:
    output = output_name(rating)
    prices = [part.base_price.name if part.base_price and output == "fair_price" else None for part in rating.parts]
    multipliers = [name for name in (*prices, *(part.offset.name for part in rating.parts if part.offset)) if name]
    price_names = [name for name in dict.fromkeys(multipliers) if name not in rating.factors]
    if output in (*rating.factors, *price_names):
        raise InputError(f"A column named {quoted(output)} would clash with the PMML output.")
    fields: list[Element] = []
    heads = [_heads(part, f"fairpremium/{n}", fields, prices[n]) for n, part in enumerate(rating.parts)]
    weighted = []
    for head, share in enumerate(rating.mixing.distribution):
        weighted.append(
            _apply("*", share, _fold("+", [_fold("*", [heads[n][head] for n in peril]) for peril in rating.perils]))
        )
    mixture = _fold("+", weighted)
    # JPMML throws where a function meets a missing value. So each effect has a stand-in, and here the price goes.
    needed = [_apply("isNotMissing", _reference(name)) for name in [*_never_empty(rating), *price_names]]
    if needed := needed + [_apply("greaterThan", _multiplier(name), 0.0) for name in multipliers]:
        mixture = _apply("if", _fold("and", needed), mixture)
    fields.append(_element("DerivedField", mixture, name="fairpremium/mixture", **_DOUBLE))
    inputs = [
        _element("MiningField", name=name, invalidValueTreatment="returnInvalid")
        for name in (*rating.factors, *price_names)
    ]
    predictor = _element("NumericPredictor", name="fairpremium/mixture", coefficient=_number(rating.mixing.scale))
    data = [*map(_data_field, rating.factors.values())]
    data += [_element("DataField", name=name, **_DOUBLE) for name in (*price_names, "fairpremium/claims")]
    document = _element(
        "PMML",
        _element("Header", _element("Application", name="fairpremium", version=VERSION), description=f"Model {model}"),
        _element("DataDictionary", *data, numberOfFields=str(len(data))),
        _element(
            "RegressionModel",
            _element("MiningSchema", *inputs, _element("MiningField", name="fairpremium/claims", usageType="target")),
            _element("Output", _element("OutputField", name=output, feature="predictedValue", **_DOUBLE)),
            _element("LocalTransformations", *fields),
            _element("RegressionTable", predictor, intercept=_number(rating.mixing.shift)),
            functionName="regression",
            modelName=model,
        ),
        xmlns="http://www.dmg.org/PMML-4_4",
        version="4.4",
    )
    indent(document)
    return bytes(tostring(document, "utf-8", xml_declaration=True))
