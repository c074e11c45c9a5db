"""Plain spellings of signs and Greek letters, for a console whose encoding lacks them."""

from __future__ import annotations

import codecs
import sys
import unicodedata

# The name of the error handler, for `str.encode` and for streams.
SPELL_OUT = "mjls-spell-out"

_SPELLINGS = {
    "∞": "inf",
    "–": "-",
    "−": "-",
    "×": "x",
    "±": "+/-",
    "≥": ">=",
    "†": "+",
    "‡": "*",
    "…": "...",
}


def _spelling(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[3].lower()
    return _SPELLINGS.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str) -> str:
    """`text` as standard output can show it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)
