"""What the text formats share: encodings, limits, and how an array is spelled."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mjls_gym.files import limits

TOO_DEEP = f"lists or tables are nested too deeply: the limit is {limits.MAX_DEPTH}."


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a code page, with plain line ends.

    Editors may leave a second byte-order mark or DOS's end-of-file mark, and a copy from a PDF or
    web page brings non-breaking spaces and typographic minus signs. All four are cleaned up.
    """
    limits.check_file(path, limits.MAX_TEXT_BYTES)
    text = _decode(within_limits(path.read_bytes())).replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ").replace("\u2212", "-")


def is_unicode(path: Path) -> bool:
    """Whether the file is Unicode. If not, `read_text` may get all but ASCII characters wrong."""
    data = path.read_bytes()
    try:
        data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return False
    return True


def _decode(data: bytes) -> str:
    """Decode as Unicode, or else guess a Windows code page.

    Numbers and keys are ASCII, which code pages share, so a wrong guess only garbles notes. The
    Japanese cp932 is tried first, because the second byte of its characters can be the code of a
    backslash, which would start an escape sequence under any other guess.
    """
    for encoding in (json.detect_encoding(data), "cp932"):
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    return data.decode("cp1252", errors="replace")


def within_limits(data: bytes) -> bytes:
    """`data` itself. Raises if its punctuation shows that parsing would take too much memory."""
    limits.check_limit(len(data), limits.MAX_TEXT_BYTES, "bytes of text")
    limits.check_limit(data.count(b","), limits.MAX_TEXT_NUMBERS, "numbers in a text file")
    limits.check_limit(data.count(b"[") + data.count(b"{"), limits.MAX_TEXT_LISTS, "lists")
    limits.check_limit(data.count(b"=") + data.count(b":"), limits.MAX_ARRAYS, "keys")
    return data


def format_value(value: Any, indent: str = "") -> str:
    """A value as both JSON and TOML spell it, a row of a matrix on each line."""
    if np.ndim(value) < 2:
        return json.dumps(np.asarray(value).tolist())
    inner = indent + "  "
    return "[\n" + ",\n".join(inner + format_value(part, inner) for part in value) + f"\n{indent}]"
