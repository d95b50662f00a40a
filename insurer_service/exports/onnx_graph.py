"""A rating as an ONNX graph in float64. A policy that the service would refuse gets NaN."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from insurer_service.exports.linear import spellings
from insurer_service.pricing.rating import Rating
from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor, NumberFactor
from insurer_service.transforms.transform import Transform
from shared import VERSION
from shared.errors import InputError, quoted
from shared.modelling.families import LOGIT_BOUND
from shared.modelling.heads import Heads, Network
from shared.records import Floats

_OPSETS = [helper.make_opsetid("", 18), helper.make_opsetid("ai.onnx.ml", 2)]


@dataclass(frozen=True)
class _Design:
    """Names of tensors: numbers are (rows, k), each with its k; codes are (rows), each with its size."""

    numbers: list[tuple[str, int]]
    codes: list[tuple[str, int]]


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self.inputs: dict[str, int] = {}
        # Each is 0 for a usable value and NaN otherwise. They are added last, since ReLU swallows NaN.
        self.checks: list[str] = []

    def op(self, kind: str, *inputs: object, output: str | None = None, **attributes: Any) -> str:
        """Strings name tensors; anything else becomes a constant."""
        names = []
        for value in inputs:
            if not isinstance(value, str):
                self.constants.append(numpy_helper.from_array(np.asarray(value), f"fairpremium/c{len(self.constants)}"))
                value = self.constants[-1].name
            names.append(value)
        output = output or f"fairpremium/n{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, names, [output], **attributes))
        return output

    def fold(self, kind: str, tensors: list[str]) -> str:
        return reduce(lambda a, b: self.op(kind, a, b), tensors)

    def column(self, tensor: str) -> str:
        return self.op("Unsqueeze", tensor, [1])

    def _input(self, factor: Factor) -> str:
        kind = TensorProto.STRING if isinstance(factor, LevelFactor) else TensorProto.DOUBLE
        if self.inputs.setdefault(factor.name, kind) != kind or factor.name in ("fair_price", "parity_price"):
            raise InputError(f"{quoted(factor.name)} cannot be one ONNX input: it has two types, or an output's name.")
        if not isinstance(factor, LevelFactor):
            self.checks.append(self.op("Mul", self._filled(factor) if factor.accepts_empty else factor.name, 0.0))
        return factor.name

    def _filled(self, factor: BandFactor | NumberFactor) -> str:
        return self.op("Where", self.op("IsNaN", factor.name), factor.reference, factor.name)

    def _codes(self, factor: Factor) -> tuple[str, int]:
        value = self._input(factor)
        if isinstance(factor, NumberFactor):
            return self.op("Cast", self.op("IsNaN", value), to=TensorProto.INT64), 2
        size = len(factor.labels)
        if isinstance(factor, BandFactor):
            reached = self.op("GreaterOrEqual", self.column(value), np.array([[*factor.edges, np.inf]]))
            band = self.op("ReduceSum", self.op("Cast", reached, to=TensorProto.INT64), [1], keepdims=0)
            return self.op("Where", self.op("IsNaN", value), factor.empty_code, self.op("Min", band, size - 1)), size
        known = spellings(factor) | ({} if factor.empty_code is None else {"": factor.empty_code})
        lookup: dict[str, Any] = {
            "keys_strings": list(known),
            "values_int64s": list(known.values()),
            "default_int64": size,
        }
        code = self.op("LabelEncoder", value, domain="ai.onnx.ml", **lookup)
        self.checks.append(self.op("Gather", np.append(np.zeros(size), np.nan), code))
        return self.op("Min", code, size - 1), size

    def design(self, transform: Transform) -> _Design:
        numbers = []
        for factor in transform.numeric:
            self._input(factor)
            numbers.append(
                (self.column(self.op("Div", self.op("Sub", self._filled(factor), factor.reference), factor.scale)), 1)
            )
        encoded = _Design(numbers, [self._codes(factor) for factor in transform.coded])
        if transform.network is None:
            return encoded
        hidden = (self.scores(transform.network, encoded), len(transform.network.layers[-1]))
        return _Design([*numbers, hidden], encoded.codes) if transform.send_factors else _Design([hidden], [])

    def scores(self, network: Network, design: _Design) -> str:
        first: Floats = network.layers[0].T
        terms, start = [self.op("Identity", first[:1].copy())], 1
        for tensor, size in design.numbers:
            terms.append(self.op("MatMul", tensor, first[start : start + size].copy()))
            start += size
        for tensor, size in design.codes:
            terms.append(self.op("Gather", first[start : start + size].copy(), tensor))
            start += size
        values = self.fold("Add", terms)
        for layer in network.layers[1:]:
            active = self.op("Tanh", values) if network.activation == "tanh" else self.op("Max", values, 0.0)
            values = self.op("Add", self.op("MatMul", active, layer[:, 1:].T.copy()), layer[:, 0].copy())
        return values

    def prices(self, heads: Heads, design: _Design) -> str:
        members = [self.scores(member, design) for member in heads.members]
        if heads.link == "log":
            members = [self.op("Exp", score) for score in members]
        elif heads.link == "logit":
            odds = (self.op("Exp", self.op("Neg", self.op("Clip", s, -LOGIT_BOUND, LOGIT_BOUND))) for s in members)
            members = [self.op("Div", 1.0, self.op("Add", each, 1.0)) for each in odds]
        return self.op("Div", self.fold("Add", members), float(len(members)))


def write_onnx(rating: Rating, model: str) -> bytes:
    graph, mixing = _Graph(), rating.mixing
    designs = [graph.design(part.transform) for part in rating.parts]
    by_part = [graph.prices(part.heads, design) for part, design in zip(rating.parts, designs, strict=True)]
    best = graph.fold("Add", [graph.fold("Mul", [by_part[index] for index in peril]) for peril in rating.perils])
    mixed = graph.op("MatMul", best, np.array(mixing.distribution)[:, None])
    outputs = {"fair_price": graph.op("Add", graph.op("Mul", mixed, mixing.scale), mixing.shift)}
    if rating.parity:
        outputs["parity_price"] = graph.prices(rating.parity, designs[0])
    for name, tensor in outputs.items():
        graph.op("Identity", graph.fold("Add", [graph.op("Squeeze", tensor, [1]), *graph.checks]), output=name)
    kinds = {name: graph.inputs[name] for name in rating.factors}
    described = helper.make_graph(
        graph.nodes,
        f"fairpremium model {model}",
        [helper.make_tensor_value_info(name, kind, ["policies"]) for name, kind in kinds.items()],
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["policies"]) for name in outputs],
        graph.constants,
    )
    whole = helper.make_model(
        described, opset_imports=_OPSETS, ir_version=8, producer_name="fairpremium", producer_version=VERSION
    )
    return bytes(whole.SerializeToString())
