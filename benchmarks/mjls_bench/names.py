"""Names that a user types: lists of them, and suggestions for misspelt ones."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable


def split_names(values: Iterable[str], known: Collection[str] = ()) -> list[str]:
    """The names in `values`, which may list several with commas. A known name is left whole."""
    parts = ([value] if value in known else map(str.strip, value.split(",")) for value in values)
    return [name for part in parts for name in part if name]


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known word closest to `word`, if one is close."""
    matches = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""
