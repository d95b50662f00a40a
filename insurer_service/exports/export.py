"""The export formats. Each writer is imported when first used."""

from collections.abc import Callable
from dataclasses import dataclass

from insurer_service.models.loading import price_book
from insurer_service.models.store import load_rating
from insurer_service.party import Insurer
from shared.errors import InputError


def _tables(insurer: Insurer, model: str) -> bytes:
    from insurer_service.exports.tables import write_tables

    return write_tables(price_book(insurer, model), model)


def _onnx(insurer: Insurer, model: str) -> bytes:
    try:
        from insurer_service.exports.onnx_graph import write_onnx
    except ModuleNotFoundError:
        raise InputError("The ONNX export needs the service installed with the `onnx` extra.") from None
    return write_onnx(load_rating(insurer, model), model)


def _pmml(insurer: Insurer, model: str) -> bytes:
    from insurer_service.exports.pmml import write_pmml

    return write_pmml(load_rating(insurer, model), model)


@dataclass(frozen=True)
class Format:
    file_name: str
    media_type: str
    write: Callable[[Insurer, str], bytes]


FORMATS = {
    "tables": Format("tables.zip", "application/zip", _tables),
    "onnx": Format("model.onnx", "application/octet-stream", _onnx),
    "pmml": Format("model.pmml", "application/xml", _pmml),
}
