"""The errors that every kind of stored file shares."""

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
    """The error for a file that a later release wrote."""
    problem = f"the file has format version {version}, and this release reads up to {newest}"
    return ValueError(f"{problem}. Upgrade mjls-gym.")


def damaged(reason: object) -> ValueError:
    """The error for a file that breaks the rules of its own format."""
    detail = str(reason)[:120].rstrip(".")
    return ValueError(f"the file is damaged or cut short ({detail}). Save or copy it again.")


def wrong_kind(found: str, needed: str) -> ValueError:
    """The error for our own gains where a system is needed, or the reverse."""
    return ValueError(f"its format is 'mjls-gym {found}', but a {needed} file is needed here.")
