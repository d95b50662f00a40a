"""A first spec for a file, with the reason for each guess beside it."""

import json

from fairpremium import guessing
from fairpremium.guessing import Guess
from fairpremium.inspection import Column
from shared.tables.table import InputOptions


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def _setting(key: str, guess: Guess | None, otherwise: str) -> list[str]:
    if guess is None:
        return [f'# {key} = ""  # {otherwise}']
    reason = guess.reason if guess.is_sure else f"unsure: {guess.reason}"
    return [
        f"{key} = {_toml(guess.column.name)}  {_comment(reason)}",
        *(f"{k} = {_toml(v)}" for k, v in guess.settings.items()),
    ]


def starter_spec(columns: list[Column], rows: int, options: InputOptions) -> str:
    free = list(columns)

    def taken(guess: Guess | None) -> Guess | None:
        free[:] = [column for column in free if guess is None or column is not guess.column]
        return guess

    identifier, attribute = taken(guessing.guess_id(free, rows)), taken(guessing.guess_attribute(free))
    exposure, response = taken(guessing.guess_exposure(free)), taken(guessing.guess_response(free))
    exposure_lines = _setting("exposure", exposure, "no column looks like time at risk, so it is 1")
    if exposure is None and (dates := guessing.guess_dates(free)):
        start, end = (_toml(column.name) for column in dates)
        exposure_lines = [f"exposure_dates = {{ start = {start}, end = {end} }}  # their names say a period"]
        free = [column for column in free if column not in dates]
    left_out = {column.name: guessing.reason_to_leave_out(column, response, attribute) for column in free}
    features = [column for column in free if left_out[column.name] is None]
    lines = [
        "# Guessed from the columns' names and values. Check every line, above all those marked unsure.",
        *_setting("id", identifier, "no column looks like an id, so it is the row number"),
        *_setting("response", response, "unsure, and required: the claims, as a total over the exposure"),
        *([] if response else ['family = "poisson"']),
        *exposure_lines,
        f"features = {_toml([column.name for column in features])}",
        *(_comment(f"Left out {_toml(name)}: {reason}") for name, reason in left_out.items() if reason),
        f"categorical = {_toml([each.name for each in features if guessing.holds_codes(each)])}  # numeric codes "
        "to treat as levels",
        "\n[sensitive]",
        *_setting("column", attribute, "unsure, and required: no column looks like a sensitive attribute"),
        "privatized = false",
        "keep_probability = 0.8",
    ]
    if given := options.model_dump(exclude_none=True):
        lines += ["\n[input]", *(f"{key} = {json.dumps(value)}" for key, value in given.items())]
    return "\n".join(lines) + "\n"
