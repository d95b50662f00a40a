"""The calls that earlier releases had here. Tariffs are in `insurer_service.tariffs`."""

from insurer_service.party import Insurer
from insurer_service.tariffs import changes
from insurer_service.tariffs.history import describe, describe_all
from insurer_service.tariffs.records import Switch, Tariff
from shared.storage.tokens import Caller

__all__ = ["Switch", "Tariff", "describe", "describe_all", "promote", "roll_back"]


def promote(insurer: Insurer, name: str, model: str, token: str) -> Tariff:
    return changes.promote(changes.Call(insurer, name, Caller(token, "actuary", None)), model)


def roll_back(insurer: Insurer, name: str, token: str, key: str | None) -> Tariff:
    return changes.roll_back(changes.Call(insurer, name, Caller(token, "actuary", None)), key)
