"""One way to compile kernels: cached on disk, with the GIL released."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit`, as `@kernel` or `@kernel(fastmath=True)`.

    Numba's cache watches only a kernel's own file: after editing a kernel that another file calls, delete __pycache__.
    """

    def compile_lazily(target: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(target)
        except RuntimeError:  # neither the package's folder nor the user's cache is writable
            return numba.njit(nogil=True, **options)(target)

    return compile_lazily(function) if function else compile_lazily
