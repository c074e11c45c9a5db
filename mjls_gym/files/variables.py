"""What a file holds, whatever its format: a flat set of named arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mjls_gym.arrays import Array
from mjls_gym.files import limits


class Cells(list[Any]):
    """A list known to have one entry for each mode, such as a MATLAB cell array."""


@dataclass(frozen=True)
class Unusable:
    """Something other than numbers. `reason` completes "It is ..."."""

    reason: str


@dataclass(frozen=True, eq=False)
class Variable:
    """A named value. Fields of structs and tables have dotted names: `plant.A`."""

    name: str
    value: Array | Unusable
    listed: bool = False
    """Whether the first axis of `value` comes from a list of modes."""

    @property
    def array(self) -> Array:
        if isinstance(self.value, Unusable):
            raise ValueError(f"{self.label} is {self.value.reason}.")
        return self.value

    @property
    def usable(self) -> bool:
        return not isinstance(self.value, Unusable)

    @property
    def empty(self) -> bool:
        return self.usable and self.array.size == 0

    @property
    def number(self) -> float | None:
        """The value, if it is a lone real number."""
        lone = self.usable and self.array.size == 1 and self.array.ndim < 3
        return float(self.array.item()) if lone and not np.iscomplexobj(self.array) else None

    @property
    def label(self) -> str:
        """The name, fit for a message."""
        name = self.name if self.name.isprintable() and self.name else repr(self.name)
        return name if len(name) <= 60 else f"{name[:40]}...{name[-17:]}"

    @property
    def size(self) -> str:
        """The shape in words."""
        if isinstance(self.value, Unusable):
            return self.value.reason.partition(".")[0]
        shape = self.value.shape[self.listed :]
        text = "×".join(map(str, shape)) if len(shape) > 1 else f"{np.prod(shape):.0f} numbers"
        text = "a number" if text in ("1 numbers", "1×1") else text
        return f"a list of {len(self.value)}, each {text}" if self.listed else text


def flatten(content: dict[str, Any]) -> dict[str, Variable]:
    """The variables in what a reader returned."""
    variables: dict[str, Variable] = {}
    for key, value in content.items():
        for variable in _walk(key.strip(), value, depth=1):
            if variables.setdefault(variable.name, variable) is not variable:
                raise ValueError(f"{variable.label} appears twice. Keep one.")
    return variables


def stack(name: str, parts: Sequence[Variable]) -> Variable:
    """One variable from one for each mode."""
    for mode, part in enumerate(parts):
        if isinstance(part.value, Unusable):
            return Variable(name, Unusable(f"a list whose entry {mode} is {part.value.reason}"))
        if part.array.shape != parts[0].array.shape:
            sizes = f"entry 0 is {parts[0].size}, entry {mode} is {part.size}"
            return Variable(name, Unusable(f"a list of unequal parts ({sizes})"))
    limits.check_limit(len(parts) * parts[0].array.size, limits.MAX_NUMBERS, "numbers")
    if parts[0].array.ndim > 3:
        return Variable(name, _TOO_MANY_AXES)
    return Variable(name, np.stack([part.array for part in parts]), listed=True)


_TOO_MANY_AXES = Unusable("an array of more than three axes")


def _walk(name: str, value: Any, depth: int) -> Iterator[Variable]:
    limits.check_limit(depth, limits.MAX_DEPTH, "levels of lists and tables")
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        # One struct for each mode: gather each field.
        fields = dict.fromkeys(field for item in value for field in item)
        limits.check_limit(len(fields) * len(value), limits.MAX_ARRAYS, "fields")
        missing = Unusable("missing")
        gathered = {key: Cells(item.get(key, missing) for item in value) for key in fields}
        value = value[0] if len(value) == 1 else gathered
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _walk(f"{name}.{key.strip()}", item, depth + 1)
    else:
        yield _variable(name, value)


def _variable(name: str, value: Any) -> Variable:
    if isinstance(value, Cells) and value:
        return stack(name, [_variable(name, item) for item in value])
    if isinstance(value, Unusable):
        return Variable(name, value)
    if isinstance(value, np.ndarray):
        return Variable(name, value if value.dtype.kind in "biufc" else Unusable("text"))
    try:
        return Variable(name, np.array([] if value is None else value, dtype=float))
    except (ValueError, TypeError, OverflowError):
        return Variable(name, Unusable(_fault(value, "")))


def _fault(value: Any, where: str) -> str:
    """Why a typed value is no array of numbers."""
    if not isinstance(value, list):
        if where:
            return f"not all numbers (entry {where} is {value!r:.40})"
        return f"not a number or a list of numbers ({value!r:.40})"
    if where.count("[") > 3:
        return _TOO_MANY_AXES.reason
    shapes = []
    for index, item in enumerate(value):
        try:
            shapes.append(np.array(item, dtype=float).shape)
        except (ValueError, TypeError, OverflowError):
            return _fault(item, f"{where}[{index}]")
        if shapes[-1] != shapes[0]:
            return (
                f"uneven (entry {where}[0] has the shape {shapes[0]}, "
                f"entry {where}[{index}] has {shapes[-1]})"
            )
    return _TOO_MANY_AXES.reason
