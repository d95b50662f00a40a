"""The baseline for quotes: a FastAPI route that parses the same body and prices nothing."""

import sys
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request

from insurer_service.settings import InsurerSettings
from shared.serving.server import serve

app = FastAPI()


@app.post("/v1/models/{id}/quotes")
async def quote(id: str, request: Request) -> dict[str, Any]:
    return {"model": id, "quotes": [{"fair_price": 0.1} for _ in (await request.json())["policies"]]}


if __name__ == "__main__":
    serve(app, InsurerSettings(dir=Path(sys.argv[1])), None, int(sys.argv[2]))
