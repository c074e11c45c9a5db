"""Files that people type: their encodings, JSON and TOML."""

from __future__ import annotations

import json
import re
import tomllib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mjls_gym.files import limits


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a code page, with plain line ends."""
    limits.check_file(path, limits.MAX_TEXT_BYTES)
    data = path.read_bytes()
    check_text(data)
    text = _decode(data).replace("\r\n", "\n").replace("\r", "\n")
    # A second byte-order mark, DOS's end mark, and what a copy from a PDF or web page brings.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ").replace("\u2212", "-")


def is_unicode(path: Path) -> bool:
    """If not, `read_text` has to guess the code page, and may get all but ASCII wrong."""
    data = path.read_bytes()
    try:
        data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return False
    return True


def _decode(data: bytes) -> str:
    """Numbers and keys are ASCII, which code pages share: a wrong one hurts notes only."""
    # In Japanese Windows's, half a character can look like a backslash.
    for encoding in (json.detect_encoding(data), "cp932"):
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    return data.decode("cp1252", errors="replace")


def check_text(data: bytes) -> None:
    """Raise if parsing `data` would take more memory than the limits allow."""
    limits.check_limit(len(data), limits.MAX_TEXT_BYTES, "bytes of text")
    limits.check_limit(data.count(b","), limits.MAX_TEXT_NUMBERS, "numbers in a text file")
    limits.check_limit(data.count(b"[") + data.count(b"{"), limits.MAX_TEXT_LISTS, "lists")
    limits.check_limit(data.count(b"=") + data.count(b":"), limits.MAX_ARRAYS, "keys")


def read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        before, after = text[: error.pos].rstrip()[-1:], text[error.pos : error.pos + 20]
        hint = f"It reads {after!r} there." if after.strip() else "The file ends early."
        if after.startswith(("//", "/*", "#")):
            hint = 'JSON has no comments: use a key "note", or a .toml file.'
        elif re.match(r",?\s*[\]}]", after) and "," in (before, after[0]):
            hint = "Remove the comma before the closing bracket."
        raise ValueError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. {hint}"
        ) from error
    except RecursionError:
        raise _too_deep() from None
    if isinstance(content, list) and len(content) == 1:
        content = content[0]
    if not isinstance(content, dict):
        raise ValueError('expected an object with named matrices, such as {"A": [[1]], ...}.')
    return content


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    # The parser's memory grows with the square of the number of dots in a key.
    if re.search(r"\.(?:[^.,\n]++\.){200}", text):
        raise _too_deep()
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"not valid TOML: {error}. A matrix is written A = [[1, 0.5], [0, 1]]."
        ) from error
    except RecursionError:
        raise _too_deep() from None


def format_json(content: dict[str, Any]) -> str:
    lines = (f'  "{key}": {_format(value, "  ")}' for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def format_toml(content: dict[str, Any]) -> str:
    return "".join(f"{key} = {_format(value, '')}\n" for key, value in content.items())


def _format(value: Any, indent: str) -> str:
    """A value as both JSON and TOML spell it, a row of a matrix on each line."""
    if np.ndim(value) < 2:
        return json.dumps(np.asarray(value).tolist())
    inner = indent + "  "
    return "[\n" + ",\n".join(inner + _format(part, inner) for part in value) + f"\n{indent}]"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"the key {key!r:.60} appears twice. Keep one.")
    return content


def _too_deep() -> ValueError:
    return ValueError(f"lists or tables are nested too deeply: the limit is {limits.MAX_DEPTH}.")
