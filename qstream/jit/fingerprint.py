"""A digest of a function's code and of all that the code refers to, in any module: functions, classes and constants.

It is taken from the objects in memory, so it describes the very code that would be compiled, even if the files have
been updated since. Paths, dates, comments and line numbers do not count.
"""

import hashlib
import re
import weakref
from collections.abc import Iterable, Iterator
from functools import cached_property, partial, partialmethod
from importlib import import_module
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
from numba.core.types import Type

from qstream.jit import Kernel

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_NOT_BEHAVIOUR = frozenset({"__doc__", "__firstlineno__", "__slotnames__", "__dataclass_fields__", "__annotations__"})


def fingerprint(function: Any, *more: Any) -> bytes:
    """The digest of `function` and of `more` values. Code outside qstream and its own package counts by name only."""
    walk = _Walk({"qstream", function.__module__.partition(".")[0]})
    walk.add((function, more))
    return hashlib.sha256("\0".join(walk.words).encode()).digest()


class _Walk:
    def __init__(self, packages: set[str]) -> None:
        self.words: list[str] = []
        self._packages = packages
        self._seen: dict[int, tuple[int, Any]] = {}  # holding each object keeps its id from being reused

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            self.words.append(repr(value))
            return
        if kind is FunctionType or isinstance(value, type) or self._is_own(kind.__module__):  # these can form cycles
            if id(value) in self._seen:
                self.words.append(f"#{self._seen[id(value)][0]}")
                return
            self._seen[id(value)] = len(self._seen), value
        self.words.append(f"{kind.__name__}(")
        for part in self._parts(value):
            self.add(part)
        self.words.append(")")

    def _is_own(self, module: Any) -> bool:
        return str(module).partition(".")[0] in self._packages

    def _parts(self, value: Any) -> Iterable[Any]:
        match value:
            case Kernel():
                return value.py_func, value.options
            case FunctionType() if self._is_own(value.__globals__.get("__name__")):
                return self._function_parts(value)
            case CodeType():
                return *_instructions(value), value.co_consts
            case type() if self._is_own(value.__module__):
                members = {name: member for name, member in vars(value).items() if name not in _NOT_BEHAVIOUR}
                return value.__qualname__, value.__bases__, members
            case tuple() | list():
                return value if type(value) in (tuple, list) else (type(value), *value)
            case dict() | MappingProxyType():
                return value.items()
            case set() | frozenset():
                return sorted(value, key=repr)
            case np.ndarray() | np.generic():
                return str(value.dtype), value.shape, value.strides, hashlib.sha256(value.tobytes()).hexdigest()
            case Type():
                return _ADDRESS.sub("", value.name), value.key
            case weakref.ref():
                return (value(),)
            case partial() | partialmethod():
                return value.func, value.args, value.keywords
            case property():
                return (value.fget,)
            case cached_property():
                return (value.func,)
            case MethodType():
                return value.__func__, value.__self__
            case ModuleType():
                return (value.__name__,)
            case _ if self._is_own(type(value).__module__):
                slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
                return type(value), getattr(value, "__dict__", None), slots
        # A library's object. Intrinsics and other decorators keep the function that they wrap.
        return _ADDRESS.sub("", repr(value)), getattr(value, "__wrapped__", None)

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        code = function.__code__
        yield function.__module__, function.__qualname__, function.__defaults__, function.__kwdefaults__
        yield _instructions(code), [None if value is function.__doc__ else value for value in code.co_consts]
        names = list(dict.fromkeys(_names(code)))
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        imported = [import_module(name) for name in names if "." in name and self._is_own(name)]
        used = [*cells, *imported, *(function.__globals__[name] for name in names if name in function.__globals__)]
        modules = set()
        for value in used:  # the list grows by the attributes that the code takes from a module
            if isinstance(value, ModuleType) and self._is_own(value.__name__) and value not in modules:
                modules.add(value)
                used += [vars(value)[name] for name in names if name in vars(value)]
            yield value


def _instructions(code: CodeType) -> tuple[Any, ...]:
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags
    return code.co_code, code.co_exceptiontable, " ".join(code.co_names), " ".join(code.co_varnames), *arguments


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
