"""JSON files, with advice on the mistakes that people make when they type one."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any, BinaryIO

from mjls_gym.files.formats.text import TOO_DEEP, format_value, read_text, within_limits


def read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text, object_pairs_hook=_refuse_repeated_keys, parse_int=float)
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
        raise ValueError(TOO_DEEP) from None
    if isinstance(content, list) and len(content) == 1:
        content = content[0]
    if not isinstance(content, dict):
        raise ValueError('expected an object with named matrices, such as {"A": [[1]], ...}.')
    return content


def write_json(file: BinaryIO, content: dict[str, Any]) -> None:
    lines = ",\n".join(f'  "{key}": {format_value(value, "  ")}' for key, value in content.items())
    file.write(within_limits(f"{{\n{lines}\n}}\n".encode()))


def _refuse_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"the key {key!r:.60} appears twice. Keep one.")
    return content
