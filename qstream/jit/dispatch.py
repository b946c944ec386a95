"""Numba's dispatcher, with qstream's cache in the place of Numba's, which overlooks edits to a kernel's callees."""

import itertools
import os
import pickle
import sys
from contextlib import ExitStack
from functools import cache
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize, sigutils
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys

from qstream.cache import CacheFile
from qstream.jit import compiler
from qstream.jit.fingerprint import fingerprint
from qstream.version import __version__

_LAYOUT = 1  # of a kernel's file
_CODE_OPTIONS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "NRT_STATS")


def load_runtime() -> None:
    """Build what every kernel needs, so that processes that are forked later need not."""
    rtsys.initialize(cpu_target.target_context)
    _ = cpu_target.typing_context


class CachingDispatcher(CPUDispatcher):
    """Of several processes that need the same kernel, one compiles it and the others load it."""

    def _compilation_chain_init_hook(self) -> None:
        """Numba would import other packages' extensions here, such as Awkward's, which no kernel needs."""

    def compile(self, sig: Any) -> Any:
        arguments, result = sigutils.normalize_signature(sig)
        with global_compiler_lock, ExitStack() as held:
            if tuple(arguments) in self.overloads:
                return super().compile(sig)
            key = fingerprint(self.py_func, self.targetoptions, tuple(arguments), result, _platform(self.targetctx))
            file = CacheFile("kernels", f"{self.py_func.__module__}.{self.py_func.__qualname__}", key)
            if (stored := file.read()) is None:
                held.enter_context(compiler.at_work())
                held.enter_context(file.building())
                stored = file.read()
            held.callback(setattr, self, "_cache", self._cache)
            self._cache: NullCache = _KernelFile(file, stored)
            return super().compile(sig)


class _KernelFile(NullCache):
    """What Numba asks of a cache, for one signature of one kernel."""

    def __init__(self, file: CacheFile, stored: bytes | None) -> None:
        self._file, self._stored = file, stored

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if self._stored is None:
            # Numba numbers its symbols from 1 in each process, so code from two processes could share a name.
            FunctionIdentity._unique_ids = itertools.count(int.from_bytes(os.urandom(6)))
            return None
        # Numba's own cache would load the whole compiler here, and SciPy with it. Compiled code needs only the runtime.
        rtsys.initialize(target_context)
        if b"_numba_hashsecret" in self._stored:  # the compiler defines this symbol, for kernels that hash text
            target_context.refresh()
        return CompileResult._rebuild(target_context, *pickle.loads(self._stored))

    def save_overload(self, sig: Any, compiled: Any) -> None:
        # A callee's constants are needed when it raises or prints, and only now does it have machine code.
        for found in compiled._find_referenced_environments():
            compiled.library.codegen.set_env(found.env_name, found)
        if compiled.library.has_dynamic_globals or compiled.lifted:  # it holds addresses of this process
            return
        *parts, environments = compiled._reduce()
        # Loading an environment imports its module, and those of Numba's own functions are nearly all empty.
        needed = [found for found in environments if found.consts or not found.globals["__name__"].startswith("numba")]
        self._file.write(serialize.dumps((*parts, tuple(needed))))


@cache
def _platform(target_context: Any) -> str:
    versions = _LAYOUT, __version__, numba.__version__, llvmlite.__version__, np.__version__, sys.hexversion
    options = [getattr(numba.config, name) for name in _CODE_OPTIONS]
    return repr((versions, options, target_context.codegen().magic_tuple()))
