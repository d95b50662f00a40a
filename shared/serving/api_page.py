"""/docs: Swagger UI, from files that are installed with the service, so the page loads nothing from elsewhere."""

from importlib.resources import files
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

router = APIRouter(include_in_schema=False)
ROUTES = ("GET /docs", "GET /docs/{name}")
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"
_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<title>fairpremium API</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="docs/swagger-ui.css">
</head>
<body>
<div id="api"></div>
<script src="docs/swagger-ui-bundle.js"></script>
<script src="docs/start.js"></script>
</body>
</html>
"""
_START = 'SwaggerUIBundle({url: "openapi.json", dom_id: "#api", validatorUrl: null});'


@router.get("/docs")
async def api_page() -> Response:
    return HTMLResponse(_PAGE, headers={"Content-Security-Policy": _POLICY})


@router.get("/docs/{name}")
def api_page_file(name: Literal["swagger-ui.css", "swagger-ui-bundle.js", "start.js"]) -> Response:
    content = _START.encode() if name == "start.js" else (files("fastapi_offline") / "static" / name).read_bytes()
    return Response(content, media_type="text/css" if name.endswith(".css") else "text/javascript")
