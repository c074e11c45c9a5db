"""TOML files."""

import re
import tomllib
from pathlib import Path
from typing import Any, BinaryIO

from mjls_gym.files.formats.text import TOO_DEEP, format_value, read_text, within_limits

_LONG_DOTTED_KEY = re.compile(r"\.(?:[^.,\n]++\.){200}")
"""A key such as a.a.a... of over 200 parts: far past the limit on depth, and more than the prose of
a note has. The parser's memory grows with the square of their number, so it must not see one."""


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if _LONG_DOTTED_KEY.search(text):
        raise ValueError(TOO_DEEP)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "A matrix is written A = [[1, 0.5], [0, 1]]."
        raise ValueError(f"not valid TOML: {error}. {hint}") from error
    except RecursionError:
        raise ValueError(TOO_DEEP) from None


def write_toml(file: BinaryIO, content: dict[str, Any]) -> None:
    text = "".join(f"{key} = {format_value(value)}\n" for key, value in content.items())
    file.write(within_limits(text.encode()))
