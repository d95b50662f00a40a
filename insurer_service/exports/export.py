"""The writer of each export format, which is imported when first used."""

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


def _xlsx(insurer: Insurer, model: str) -> bytes:
    from insurer_service.exports.workbook.filing import write_workbook

    return write_workbook(insurer, model)


WRITERS = {"tables": _tables, "onnx": _onnx, "pmml": _pmml, "xlsx": _xlsx}
