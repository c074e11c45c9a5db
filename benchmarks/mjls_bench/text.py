"""Numbers as a report shows them, and a user's text made safe for where it goes."""

from __future__ import annotations

import math
import re


def short_count(number: int) -> str:
    """2000 as 2k and 125000000 as 125M, where that loses nothing."""
    for unit, size in (("G", 10**9), ("M", 10**6), ("k", 10**3)):
        if number >= size and number % (size // 100) == 0:
            return f"{number / size:g}{unit}"
    return str(number)


def short_number(value: float, digits: int = 3) -> str:
    """With so many significant digits, and an exponent only far from 1."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -3 <= int(exponent) < 5:
        return f"{float(f'{mantissa}e{exponent}'):g}"
    return f"{float(mantissa):g}e{int(exponent)}"


def one_line(text: str) -> str:
    """Without line breaks or a terminal's control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", one_line(text))


def spreadsheet(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    text = one_line(text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def file_stem(text: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", text.lower()))[:60]
