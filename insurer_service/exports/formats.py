"""The files that a model can be exported as."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    file_name: str
    media_type: str


FORMATS = {
    "tables": Format("tables.zip", "application/zip"),
    "onnx": Format("model.onnx", "application/octet-stream"),
    "pmml": Format("model.pmml", "application/xml"),
    "xlsx": Format("tariff.xlsx", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"),
}
