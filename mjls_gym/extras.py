"""The message for an optional dependency that is not installed."""

from importlib.util import find_spec

_MODULES_OF_EXTRA = {"sb3": ("stable_baselines3", "sb3_contrib"), "dask": ("distributed",)}


def require(extra: str, purpose: str) -> None:
    """Raise an `ImportError` with the install command unless `extra` is installed."""
    if any(find_spec(module) is None for module in _MODULES_OF_EXTRA[extra]):
        raise ImportError(
            f'{purpose} needs the "{extra}" extra. In a checkout of mjls-gym, run: '
            f'pip install ".[{extra}]"'
        )
