"""How every kernel is compiled: on first use, without the GIL, and cached where possible."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function` with numba."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install nor the user's cache folder can be written: compile in each process.
        return cast(Function, numba.njit(**options)(function))


def fused_kernel(function: Function) -> Function:
    """A kernel in which a product and a sum may become one instruction."""
    return kernel(function, fastmath={"contract"})


def inner_kernel(function: Function) -> Function:
    """A piece of a kernel's inner loop: it allocates nothing, and so counts no references."""
    return kernel(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)
