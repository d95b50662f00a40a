"""A rating as an ONNX graph in float64. A policy that the service would refuse gets NaN."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from insurer_service.exports.linear import output_name, spellings
from insurer_service.pricing.rating import Part, Rating
from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor, NumberFactor
from insurer_service.transforms.interactions import Interaction, side_size
from insurer_service.transforms.transform import Transform
from insurer_service.transforms.trees import MOST_LEAVES, Trees
from shared import VERSION
from shared.errors import InputError, quoted
from shared.heads.heads import Heads, Network
from shared.heads.splitting import LOGIT_STEPS, SMALLEST_CHANCE, Split
from shared.records import Floats
from shared.solver.families import LOGIT_BOUND, Link

_OPSETS = [helper.make_opsetid("", 18), helper.make_opsetid("ai.onnx.ml", 2)]


@dataclass(frozen=True)
class _Design:
    """Names of tensors: numbers are (rows, k), each with its k; codes are (rows), each with its size."""

    numbers: list[tuple[str, int]]
    codes: list[tuple[str, int]]


class _Graph:
    def __init__(self, output: str) -> None:
        self.output = output
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self.inputs: dict[str, int] = {}
        # Each is 0 for a usable value and NaN otherwise. They are added last, since ReLU swallows NaN.
        self.checks: list[str] = []
        # The controls of the part that is being written, each as a tensor of one value.
        self._constants: dict[str, str] = {}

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

    def declare(self, name: str, kind: int) -> None:
        if self.inputs.setdefault(name, kind) != kind or name in (self.output, "parity_price"):
            raise InputError(f"{quoted(name)} cannot be one ONNX input: it has two types, or an output's name.")

    def _value(self, factor: Factor) -> str:
        return self._constants.get(factor.name, factor.name)

    def multiplier(self, name: str) -> str:
        self.declare(name, TensorProto.DOUBLE)
        self.checks.append(self.op("Mul", self.op("Log", name), 0.0))
        return self.column(name)

    def _input(self, factor: Factor) -> str:
        if factor.name in self._constants:
            return self._constants[factor.name]
        self.declare(factor.name, TensorProto.STRING if isinstance(factor, LevelFactor) else TensorProto.DOUBLE)
        if not isinstance(factor, LevelFactor):
            self.checks.append(self.op("Mul", self._filled(factor) if factor.accepts_empty else factor.name, 0.0))
        return factor.name

    def _filled(self, factor: BandFactor | NumberFactor) -> str:
        return self.op("Where", self.op("IsNaN", self._value(factor)), factor.reference, self._value(factor))

    def _standardised(self, factor: NumberFactor) -> str:
        self._input(factor)
        return self.column(self.op("Div", self.op("Sub", self._filled(factor), factor.reference), factor.scale))

    def _band(self, value: str, edges: list[float], empty_code: int) -> str:
        reached = self.op("GreaterOrEqual", self.column(value), np.array([[*edges, np.inf]]))
        band = self.op("ReduceSum", self.op("Cast", reached, to=TensorProto.INT64), [1], keepdims=0)
        return self.op("Where", self.op("IsNaN", value), empty_code, self.op("Min", band, len(edges)))

    def _codes(self, factor: Factor) -> tuple[str, int]:
        value = self._input(factor)
        if isinstance(factor, NumberFactor):
            return self.op("Cast", self.op("IsNaN", value), to=TensorProto.INT64), 2
        size = len(factor.labels)
        if isinstance(factor, BandFactor):
            return self._band(value, factor.edges, factor.empty_code), size
        if factor.name in self._constants:
            return value, size
        known = spellings(factor) | ({} if factor.empty_code is None else {"": factor.empty_code})
        lookup: dict[str, Any] = {
            "keys_strings": list(known),
            "values_int64s": list(known.values()),
            "default_int64": size,
        }
        code = self.op("LabelEncoder", value, domain="ai.onnx.ml", **lookup)
        self.checks.append(self.op("Gather", np.append(np.zeros(size), np.nan), code))
        return self.op("Min", code, size - 1), size

    def _product(self, interaction: Interaction, sides: list[Factor]) -> str:
        """As `Interaction.encode` does it."""
        first, second = (self.op("Identity", [0]) if isinstance(s, NumberFactor) else self._codes(s)[0] for s in sides)
        code = self.op("Gather", interaction.codes, self.op("Add", self.op("Mul", first, side_size(sides[1])), second))
        if interaction.is_coded:
            return code
        chosen = self.op("Gather", np.eye(interaction.size)[:, 1:].copy(), code)
        return self.fold("Mul", [chosen, *(self._standardised(s) for s in sides if isinstance(s, NumberFactor))])

    def design(self, transform: Transform) -> _Design:
        self._constants = {
            name: self.op("Identity", value if value.dtype.kind == "f" else value.astype(np.int64))
            for name, value in transform.control_values.items()
        }
        numbers = [(self._standardised(factor), 1) for factor in transform.numeric]
        encoded = _Design(numbers, [self._codes(factor) for factor in transform.coded])
        for each in transform.interactions:
            (encoded.codes if each.is_coded else numbers).append(
                (self._product(each, transform.sides(each)), each.width)
            )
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

    def mean(self, link: Link, score: str) -> str:
        if link == "logit":
            odds = self.op("Exp", self.op("Neg", self.op("Clip", score, -LOGIT_BOUND, LOGIT_BOUND)))
            return self.op("Div", 1.0, self.op("Add", odds, 1.0))
        return self.op("Exp", score) if link == "log" else score

    def prices(self, heads: Heads, design: _Design) -> str:
        members = [self.mean(heads.link, self.scores(member, design)) for member in heads.members]
        return self.op("Div", self.fold("Add", members), float(len(members)))

    def trees(self, trees: Trees, factors: list[Factor]) -> str:
        """As `Trees` does it, since ONNX's own tree operators compare in single precision."""
        allowed = []
        for factor, edges, table in zip(factors, trees.grid.edges, trees.allowed, strict=True):
            code = self._codes(factor)[0] if edges is None else self._band(self._value(factor), edges, len(edges) + 1)
            allowed.append(self.op("Gather", table, code))
        bit = self.op("Cast", self.fold("BitwiseAnd", allowed), to=TensorProto.DOUBLE)
        leaf = self.op("Add", self.op("Div", self.op("Log", bit), np.log(2)), 0.5)
        place = self.op("Add", self.op("Cast", leaf, to=TensorProto.INT64), np.arange(len(trees.leaves)) * MOST_LEAVES)
        return self.op("ReduceSum", self.op("Gather", trees.leaves.ravel(), place), [1])


def _own_price(graph: _Graph, part: Part, design: _Design) -> str:
    if part.is_multiplier:
        return graph.op("Identity", 1.0)
    if part.base_price is None:
        score = graph.scores(part.unaware.members[0], design)
        if part.trees:
            score = graph.op("Add", score, graph.trees(part.trees, part.transform.factors))
        return graph.mean(part.unaware.link, score)
    if graph.output == "adjustment":
        return graph.op("Identity", 1.0)
    return graph.multiplier(part.base_price.name)


def _split(graph: _Graph, heads: Heads, split: Split, design: _Design, price: str) -> str:
    """`split_price`, step by step."""
    groups = graph.op("Softmax", graph.scores(Network(layers=[split.group_logits]), design), axis=1)
    differences = graph.scores(heads.members[0], design)

    def average(values: str) -> str:
        return graph.op("ReduceSum", graph.op("Mul", groups, values), [1])

    def logit(chance: str) -> str:
        chance = graph.op("Clip", chance, SMALLEST_CHANCE, 1 - SMALLEST_CHANCE)
        return graph.op("Log", graph.op("Div", chance, graph.op("Sub", 1.0, chance)))

    if heads.link == "log":
        relativities = graph.op("Exp", differences)
        return graph.op(
            "Mul", relativities, graph.op("Div", price, graph.op("Pow", average(relativities), split.power))
        )
    target = logit(price) if heads.link == "logit" else price
    scores = graph.op("Add", differences, graph.op("Sub", target, average(differences)))
    for _ in range(LOGIT_STEPS if heads.link == "logit" else 0):
        scores = graph.op("Add", scores, graph.op("Sub", target, logit(average(graph.mean("logit", scores)))))
    return graph.mean(heads.link, scores)


def _best_estimates(graph: _Graph, part: Part) -> str:
    design = graph.design(part.transform)
    if part.split is None:
        factors = [graph.prices(part.heads, design)]
    else:
        factors = [_split(graph, part.heads, part.split, design, _own_price(graph, part, design))]
    factors += [graph.prices(part.tilt, design)] if part.tilt else []
    factors += [graph.multiplier(part.offset.name)] if part.offset else []
    return graph.fold("Mul", factors)


def write_onnx(rating: Rating, model: str) -> bytes:
    graph, mixing = _Graph(output_name(rating)), rating.mixing
    by_part = [_best_estimates(graph, part) for part in rating.parts]
    best = graph.fold("Add", [graph.fold("Mul", [by_part[index] for index in peril]) for peril in rating.perils])
    mixed = graph.op("MatMul", best, np.array(mixing.distribution)[:, None])
    outputs = {graph.output: graph.op("Add", graph.op("Mul", mixed, mixing.scale), mixing.shift)}
    if rating.parity:
        outputs["parity_price"] = graph.prices(rating.parity, graph.design(rating.parts[0].transform))
    for name, tensor in outputs.items():
        graph.op("Identity", graph.fold("Add", [graph.op("Squeeze", tensor, [1]), *graph.checks]), output=name)
    kinds = {name: graph.inputs[name] for name in rating.factors} | graph.inputs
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
