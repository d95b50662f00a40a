"""Columns that answer yes or no, in words."""

import unicodedata

import numpy as np
import polars as pl

from shared.records import Floats
from shared.tables.table import Table
from shared.tables.text import MISSING_MARKS, fold

_WORDS = {
    1.0: "1 1.0 yes y true t ja j oui o vrai wahr waar si s sim vero verdadero verdadeiro tak ano da kylla igen evet "
    "sant sand ναι да истина 是 はい 예 claim claimed",
    0.0: "0 0.0 no n false f nein nee non faux falsch onwaar nao falso nie ne nej nei ei nem nu hayır falskt "
    "falsk usant οχι нет ложь 否 いいえ 아니요 none noclaim noclaims",
}


def _key(text: str) -> str:
    letters = unicodedata.normalize("NFD", fold(text))
    return "".join(letter for letter in letters if not unicodedata.combining(letter) and letter != " ")


_VALUES = {_key(word): value for value, words in _WORDS.items() for word in words.split()}


def try_answers(table: Table, name: str) -> Floats | None:
    """1 for yes and 0 for no, NaN where empty. None unless every cell is such a word, and both occur."""
    cells = table.cells(name)
    if (texts := cells.drop_nulls().unique()).len() > 50:
        return None
    values = {text: _VALUES.get(_key(text)) for text in texts if text.lower() not in MISSING_MARKS}
    if set(values.values()) != {0, 1}:
        return None
    return np.asarray(cells.replace_strict(values, default=None, return_dtype=pl.Float64).to_numpy())
