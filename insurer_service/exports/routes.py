"""The route for a model's exports."""

from typing import Literal

from fastapi import APIRouter, Response

from insurer_service.dependencies import Service
from insurer_service.exports.export import WRITERS
from insurer_service.exports.formats import FORMATS
from shared.serving.app import PathName

router = APIRouter(prefix="/v1", tags=["models"])
# Client generators go by the first one, and all of them know application/octet-stream.
_MEDIA_TYPES = sorted(kind.media_type for kind in FORMATS.values())


@router.get(
    "/models/{id}/export",
    response_class=Response,
    responses={200: {"content": {media_type: {} for media_type in _MEDIA_TYPES}}},
)
def get_export(id: PathName, format: Literal["tables", "onnx", "pmml", "xlsx"], insurer: Service) -> Response:
    """The model as a file that takes raw rating factors, or as a workbook to file."""
    kind = FORMATS[format]
    headers = {"Content-Disposition": f'attachment; filename="{kind.file_name}"'}
    return Response(WRITERS[format](insurer, id), media_type=kind.media_type, headers=headers)
