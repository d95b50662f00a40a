"""The route for a model's exports."""

from typing import Literal

from fastapi import APIRouter, Response

from insurer_service.dependencies import Service
from insurer_service.exports import export
from shared.serving.app import PathName

router = APIRouter(prefix="/v1", tags=["models"])


@router.get(
    "/models/{id}/export",
    response_class=Response,
    responses={200: {"content": {kind.media_type: {} for kind in export.FORMATS.values()}}},
)
def get_export(id: PathName, format: Literal["tables", "onnx", "pmml"], insurer: Service) -> Response:
    """The model as a file that takes raw rating factors."""
    kind = export.FORMATS[format]
    headers = {"Content-Disposition": f'attachment; filename="{kind.file_name}"'}
    return Response(kind.write(insurer, id), media_type=kind.media_type, headers=headers)
