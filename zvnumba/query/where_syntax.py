"""Parse the text of `where` into a tree. Nothing in it is ever run.

condition  = term {"or" term}
term       = factor {"and" factor}
factor     = "not" factor | "(" condition ")" | test
test       = operand {comparison operand} | name ["not"] "in" list | name "is" ["not"] "null"
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from zvnumba.errors import OptionError

Literal = int | float | str


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class Comparison:
    left: Name
    operator: str
    right: Name | Literal


@dataclass(frozen=True)
class Membership:
    name: Name
    values: tuple[Literal, ...]


@dataclass(frozen=True)
class IsNull:
    name: Name


@dataclass(frozen=True)
class Not:
    inner: "Node"


@dataclass(frozen=True)
class AllOf:
    parts: tuple["Node", ...]


@dataclass(frozen=True)
class AnyOf:
    parts: tuple["Node", ...]


Node = Comparison | Membership | IsNull | Not | AllOf | AnyOf

_TOKEN = re.compile(
    r"""(?P<number>  [-+]? \s* (?: \d+\.?\d* | \.\d+ ) (?: [eE][-+]?\d+ )? (?!\w) | [-+]inf\b )
      | (?P<word>    [^\W\d]\w* )
      | (?P<quoted>  `[^`]+` )
      | (?P<text>    '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*" )
      | (?P<symbol>  [<>=!]= | <> | \S )""",
    re.VERBOSE | re.DOTALL,
)
_SPELLINGS = {"=": "==", "<>": "!="}
_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_CONSTANTS = {"true": 1, "false": 0, "inf": float("inf")}
_KEYWORDS = ("and", "or", "not", "in", "is", "null", "none")
_DEEPEST = 50
_INTEGER = re.compile(r"[-+]?\d{1,20}")
"""Longer ones are beyond every integer type, and are taken as floats."""


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(text: str) -> Node:
    """Return the tree of a condition, or raise an `OptionError` that says where it goes wrong."""
    parser = _Parser(text)
    node = parser.condition(depth=0)
    if parser.next.kind != "end":
        raise parser.error("'and', 'or' or the end")
    return node


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._at = text, 0
        self._tokens = [_Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text)]
        self._tokens.append(_Token("end", "", len(text)))

    @property
    def next(self) -> _Token:
        return self._tokens[self._at]

    def error(self, expected: str) -> OptionError:
        rest = self._text[self.next.start :].strip()
        found = f"at {rest[:40]!r}" if rest else "at its end"
        return OptionError(f"Cannot read where={self._text[:200]!r}: expected {expected} {found}.")

    def _accept(self, *choices: str) -> str | None:
        """Consume and return the next keyword or symbol if it is one of `choices`."""
        text = self.next.text.lower()
        if text not in choices:
            return None
        self._at += 1
        return text

    def _expect(self, *choices: str) -> str:
        if (found := self._accept(*choices)) is None:
            raise self.error(repr(choices[0]))
        return found

    def condition(self, depth: int) -> Node:
        terms = [self._term(depth)]
        while self._accept("or"):
            terms.append(self._term(depth))
        return terms[0] if len(terms) == 1 else AnyOf(tuple(terms))

    def _term(self, depth: int) -> Node:
        factors = [self._factor(depth)]
        while self._accept("and"):
            factors.append(self._factor(depth))
        return factors[0] if len(factors) == 1 else AllOf(tuple(factors))

    def _factor(self, depth: int) -> Node:
        if depth > _DEEPEST:
            raise self.error("fewer nested brackets")
        if self._accept("not"):
            return Not(self._factor(depth + 1))
        if self._accept("("):
            inner = self.condition(depth + 1)
            self._expect(")")
            return inner
        left = self._operand()
        if isinstance(left, Name) and (test := self._word_test(left)):
            return test
        return self._comparisons(left)

    def _word_test(self, name: Name) -> Node | None:
        if self._accept("in"):
            return Membership(name, self._list())
        if self._accept("not"):
            self._expect("in")
            return Not(Membership(name, self._list()))
        if self._accept("is"):
            negated = self._accept("not")
            self._expect("null", "none")
            return Not(IsNull(name)) if negated else IsNull(name)
        return None

    def _comparisons(self, left: Name | Literal) -> Node:
        """Parse a chain such as `0 <= z < 10`. A name alone is a flag, true unless it is 0."""
        found: list[Node] = []
        while symbol := self._accept(*_MIRRORED, *_SPELLINGS):
            operator = _SPELLINGS.get(symbol, symbol)
            if isinstance(left, Name):
                right = self._operand()
                found.append(Comparison(left, operator, right))
            else:
                right = self._name("a name")
                found.append(Comparison(right, _MIRRORED[operator], left))
            left = right
        if found:
            return found[0] if len(found) == 1 else AllOf(tuple(found))
        if isinstance(left, Name):
            return AllOf((Comparison(left, "!=", 0), Not(IsNull(left))))
        raise self.error("a comparison")

    def _list(self) -> tuple[Literal, ...]:
        closing = ")" if self._expect("(", "[") == "(" else "]"
        values = []
        while not self._accept(closing):
            if (value := self._literal()) is None:
                raise self.error("a number or text in quotes")
            values.append(value)
            if not self._accept(","):
                self._expect(closing)
                break
        return tuple(values)

    def _operand(self) -> Name | Literal:
        value = self._literal()
        return self._name("a name, a number or text in quotes") if value is None else value

    def _literal(self) -> Literal | None:
        kind, text, _ = self.next
        value: Literal
        if kind == "number":
            digits = "".join(text.split())
            value = int(digits) if _INTEGER.fullmatch(digits) else float(digits)
        elif kind == "text":
            value = re.sub(r"""\\([\\'"])""", r"\1", text[1:-1])
        elif text.lower() in _CONSTANTS:
            value = _CONSTANTS[text.lower()]
        else:
            return None
        self._at += 1
        return value

    def _name(self, expected: str) -> Name:
        kind, text, _ = self.next
        if kind not in ("word", "quoted") or text.lower() in _KEYWORDS:
            raise self.error(expected)
        self._at += 1
        text = text.strip("`")
        if not self._accept("["):
            return Name(text)
        if self.next.kind not in ("word", "number"):
            raise self.error("a channel")
        channel = self.next.text
        self._at += 1
        self._expect("]")
        return Name(f"{text}[{channel}]")
