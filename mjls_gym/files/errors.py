"""Messages about files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from mjls_gym.atomic import StrPath


@contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Start the message of any `ValueError` with the file's name."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise ValueError(f"{path}: {error}") from error


def too_new(version: int | str, newest: int) -> ValueError:
    return ValueError(
        f"the file has format version {version}, and this release reads up to {newest}. "
        "Upgrade mjls-gym."
    )


def damaged(reason: object) -> ValueError:
    return ValueError(
        f"the file is damaged or cut short ({str(reason)[:120].rstrip('.')}). "
        "Save or copy it again."
    )
