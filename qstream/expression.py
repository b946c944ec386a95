"""The expression of `--select`, as a tree. It is parsed here and never executed as code."""

import difflib
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NoReturn

from qstream.errors import InputError

OWN_NAMES = ("n_sensors", "n_hits", "charge", "duration")
TRUTH_COLUMNS = ("true_energy", "true_zenith", "true_azimuth", "true_pid", "weight")
NUMBER, TEXT, CONDITION = "a number", "text", "a condition"
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_MOST_DEPTH, _MOST_TOKENS = 40, 2000
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)
    |(?P<text>"[^"]*"|'[^']*')|(?P<sign>[<>=!]=|&&|\|\||\*\*|\S)""",
    re.VERBOSE,
)
_WORDS = ("and", "or", "not", "in", "true", "false")
_MEANT = {"=": "==", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not", "≥": ">=", "≤": "<="}


@dataclass(frozen=True)
class Node:
    """A name, a constant, or an operator with its operands."""

    operator: str  # "name" and "constant" have a `value`
    place: int  # the position of its first character in the expression
    kind: str | None  # NUMBER, TEXT or CONDITION; None for a kept column whose use does not show its type
    operands: tuple["Node", ...] = ()
    value: Any = None

    def names(self) -> Iterator["Node"]:
        """Every use of a name, from left to right."""
        if self.operator == "name":
            yield self
        for operand in self.operands:
            yield from operand.names()


@lru_cache(maxsize=8)
def parse(text: str) -> Node:
    """The tree of the expression `text`. Raises InputError with the place of a mistake."""
    parser = _Parser(text)
    tree = parser.expect(parser.either(), CONDITION)
    if parser.word:
        parser.stumble("'and', 'or' or the end")
    return tree


def check_names(text: str, keep: Collection[str]) -> None:
    """Raise InputError unless the expression `text` parses, and each of its names is built in or among `keep`."""
    kept = [entry.partition("=")[0].strip() for entry in keep]
    known = [*OWN_NAMES, *(name for entry in kept for name in (TRUTH_COLUMNS if entry == "truth" else [entry]))]
    for use in parse(text).names():
        if use.value in known:
            continue
        near = difflib.get_close_matches(use.value, known, 1, 0.75)
        flag = f"--keep {'truth' if use.value in TRUTH_COLUMNS else use.value}"
        advice = f"Did you mean {near[0]}?" if near else f"If the input has it, add {flag}."
        refuse(text, use.place, f"{use.value} is not known. {advice} The names are {', '.join(known)}")


def refuse(text: str, place: int, cause: str) -> NoReturn:
    """Raise InputError for this `cause`, showing the `place` in the expression `text`."""
    before, after = ("..." * (place > 30) + text[max(0, place - 30) : place], text[place : place + 30])
    shown = f"{before}<HERE>{after}{'...' * (len(text) > place + 30)}"
    raise InputError(f"--select, at character {place + 1} of [{' '.join(shown.split())}]: {cause}")


class _Parser:
    """One method for each level of precedence, from the loosest to the tightest."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._depth, self._count = text, _TOKEN.finditer(text), 0, 0
        self._advance()

    def either(self) -> Node:
        return self._joined("or", lambda: self._joined("and", self._negation))

    def expect(self, node: Node, kind: str) -> Node:
        if node.kind not in (None, kind):
            advice = ". Compare it with something, as in n_sensors >= 8" if kind == CONDITION else ""
            refuse(self._text, node.place, f"this is {node.kind}, where {kind} is needed{advice}")
        return replace(node, kind=kind)

    def stumble(self, wanted: str) -> NoReturn:
        cause = f"expected {wanted}, found {repr(self.word[:30]) if self.word else 'the end'}"
        if self.word in _MEANT:
            cause = f"write '{_MEANT[self.word]}' in the place of '{self.word}'"
        elif self.word in ("'", '"', "`"):
            cause = "this quotation mark is never closed"
        refuse(self._text, self.place, cause)

    def _advance(self) -> None:
        token, self._count = next(self._tokens, None), self._count + 1
        self.sort, self.word, self.place = (
            (token.lastgroup, token[0], token.start()) if token else ("", "", len(self._text))
        )
        if self.word.lower() in _WORDS:
            self.sort, self.word = "sign", self.word.lower()
        if self._count > _MOST_TOKENS:
            refuse(self._text, self.place, f"an expression may have at most {_MOST_TOKENS:,} words, numbers and signs")

    def _take(self, *words: str) -> str:
        word = self.word
        if word not in words:
            return ""
        self._advance()
        return word

    def _need(self, word: str) -> None:
        if not self._take(word):
            self.stumble(repr(word))

    def _deeper(self, part: Callable[[], Node]) -> Node:
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            refuse(self._text, self.place, f"an expression may be nested at most {_MOST_DEPTH} deep")
        node = part()
        self._depth -= 1
        return node

    def _node(self, operator: str, place: int, kind: str, *operands: Node) -> Node:
        return Node(operator, place, kind, tuple(self.expect(operand, kind) for operand in operands))

    def _joined(self, word: str, part: Callable[[], Node]) -> Node:
        parts = [part()]
        while self._take(word):
            parts.append(part())
        return parts[0] if len(parts) == 1 else self._node(word, parts[0].place, CONDITION, *parts)

    def _negation(self) -> Node:
        place = self.place
        if self._take("not"):
            return self._node("not", place, CONDITION, self._deeper(self._negation))
        return self._comparison()

    def _comparison(self) -> Node:
        first = left = self._sum()
        if self.word in ("in", "not"):
            return self._membership(left)
        links = []
        while operator := self._take(*COMPARISONS):
            right = self._sum()
            links.append(self._compared(operator, left, right))
            left = right
        if self.word in _MEANT:
            self.stumble("a comparison")
        return Node("and", first.place, CONDITION, tuple(links)) if links else first

    def _membership(self, left: Node) -> Node:
        negated = self._take("not")
        self._need("in")
        closing = "]" if self._take("[") else ")"
        if closing == ")":
            self._need("(")
        choices = [self._compared("==", left, self._sum())]
        while self._take(",") and self.word != closing:
            choices.append(self._compared("==", left, self._sum()))
        self._need(closing)
        among = Node("or", left.place, CONDITION, tuple(choices))
        return Node("not", left.place, CONDITION, (among,)) if negated else among

    def _compared(self, operator: str, left: Node, right: Node) -> Node:
        if kind := left.kind or right.kind:
            left, right = self.expect(left, kind), self.expect(right, kind)
        return Node(operator, left.place, CONDITION, (left, right))

    def _sum(self) -> Node:
        return self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._atom))

    def _chain(self, operators: tuple[str, ...], part: Callable[[], Node]) -> Node:
        parts, signs = [part()], []
        while sign := self._take(*operators):
            parts.append(part())
            signs.append(sign)
        return replace(self._node("chain", parts[0].place, NUMBER, *parts), value=tuple(signs)) if signs else parts[0]

    def _atom(self) -> Node:
        sort, word, place = self.sort, self.word, self.place
        if sign := self._take("-", "+"):
            return self._node("negative" if sign == "-" else "positive", place, NUMBER, self._deeper(self._atom))
        if self._take("("):
            inner = self._deeper(self.either)
            self._need(")")
            return inner
        if self._take("true", "false"):
            return Node("constant", place, CONDITION, value=word == "true")
        if sort not in ("number", "text", "name"):
            self.stumble("a name, a number or text in quotes")
        self._advance()
        if sort == "number":
            whole = word.isdigit() and len(word) <= 20
            return Node("constant", place, NUMBER, value=int(word) if whole else float(word))
        if sort == "text":
            return Node("constant", place, TEXT, value=word[1:-1])
        if self.word != "(":
            name = word.strip("`")
            return Node("name", place, NUMBER if name in (*OWN_NAMES, *TRUTH_COLUMNS) else None, value=name)
        if word not in ("abs", "cos", "log10"):
            refuse(self._text, place, f"there is no function {word}: the functions are abs, cos and log10")
        return self._node(word, place, NUMBER, self._deeper(self._atom))
