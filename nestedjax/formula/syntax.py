"""The text of a formula to a tree, by R's grammar. Nothing here or later hands text to Python to run."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from nestedjax.errors import InputError
from nestedjax.support.limits import MAX_BRACKET_DEPTH, MAX_FORMULA_LENGTH
from nestedjax.support.wording import PLAIN_NAME, in_formula

_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?(?![\w.]))
    |(?P<name>(?:[A-Za-z][A-Za-z0-9.]*::)?{PLAIN_NAME})|`(?P<quoted>[^`]+)`|(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>\|\||\*\*|%in%|%/?%|[<>=!]=|[-+*/:^~|&!(),=<>\[\]{{}}])|(?P<end>\Z)""",
    re.VERBOSE,
)
_PATTERN = re.compile(r"[\w.]*[*?][\w.*?]*(?=\s*[,)])")
_FIRST_COLUMN = re.compile(r"\[\s*,\s*1\s*\]")  # R's scale(x) is a matrix, and scale(x)[, 1] its column.
_SPACE = re.compile(r"\s*")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# Loosest first. Powers bind tighter than a sign, and are read with it.
_PRECEDENCE = (("|", "||"), ("&",), COMPARISONS, ("+", "-"), ("*", "/"), ("%in%", "%%", "%/%"), (":",))
_TRUTH = {"TRUE": True, "True": True, "FALSE": False, "False": False}


@dataclass(frozen=True)
class Name:
    """A column."""

    name: str

    def __str__(self) -> str:
        return in_formula(self.name)


@dataclass(frozen=True)
class Literal:
    """A number, a quoted text or a truth value."""

    value: float | str | bool
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Wildcard:
    """Columns named with * or ?, inside cbind()."""

    pattern: str

    def __str__(self) -> str:
        return self.pattern


@dataclass(frozen=True)
class Call:
    """A function of arguments. Round brackets are one with no name; "-", "!", "[" and "{" are names."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[tuple[str, Node], ...] = ()

    @property
    def name(self) -> str:
        """The function, without a package such as `splines::` or `np.`."""
        return self.function.rpartition("::")[2].removeprefix("np.") or self.function

    def __str__(self) -> str:
        if self.function == "{":
            return "{" + ", ".join(f"{key!r}: {node}" for key, node in self.keywords) + "}"
        inside = ", ".join([*map(str, self.arguments), *(f"{key}={node}" for key, node in self.keywords)])
        if self.function in ("-", "!"):
            return self.function + inside
        return f"[{inside}]" if self.function == "[" else f"{self.function}({inside})"


@dataclass(frozen=True)
class Chain:
    """Operands joined by operators of one precedence. Flat, so that a long sum is no deep tree."""

    first: Node
    rest: tuple[tuple[str, Node], ...]

    @property
    def operator(self) -> str:
        """The first operator."""
        return self.rest[0][0]

    @property
    def operands(self) -> tuple[Node, ...]:
        return (self.first, *(operand for _, operand in self.rest))

    def __str__(self) -> str:
        joints = (f"{op}{node}" if op in ("^", ":") else f" {op} {node}" for op, node in self.rest)
        return f"{self.first}{''.join(joints)}"


Node = Name | Literal | Wildcard | Call | Chain


def label(node: Node) -> str:
    """Name a variable as in results: a bare column loses its backticks."""
    return node.name if isinstance(node, Name) else str(node)


def parse_sides(formula: str) -> tuple[Node | None, Node]:
    """Return the trees to the left and to the right of the tilde."""
    parser = _Parser(formula, "The formula", "y ~ x + (1 | g)")
    left = None if parser.peek("~") else parser.chain()
    if not parser.accept("~"):
        parser.fail("a '~' is needed between the response and the terms, as in y ~ x + (1 | g)")
    return left, parser.rest()


def parse_expression(text: str, what: str, example: str) -> Node:
    """Return the tree of a text with no response. `what` names it in messages."""
    parser = _Parser(text, what, example)
    parser.accept("~")
    return parser.rest()


def replace_names(node: Node, values: Mapping[str, Node]) -> Node:
    """Put other nodes in the place of some names."""
    if isinstance(node, Call):
        arguments = tuple(replace_names(argument, values) for argument in node.arguments)
        return Call(node.function, arguments, node.keywords)
    if isinstance(node, Chain):
        rest = tuple((operator, replace_names(operand, values)) for operator, operand in node.rest)
        return Chain(replace_names(node.first, values), rest)
    return values.get(node.name, node) if isinstance(node, Name) else node


def _plain_sign(match: re.Match[str]) -> str:
    return {"∼": "~", "˜": "~", "−": "-", "–": "-", "∗": "*", "∣": "|"}.get(match[0], match[0])


class _Parser:
    """Recursive descent, with one token in hand."""

    def __init__(self, source: str, what: str, example: str) -> None:
        if not isinstance(source, str):
            raise InputError(f"{what} must be text such as '{example}', not {type(source).__name__}.")
        if len(source) > MAX_FORMULA_LENGTH:
            raise InputError(
                f"{what} has {len(source):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. Shorten it."
            )
        # Formulas pasted from a paper hold typeset signs.
        self.source = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[∼˜−–∗∣]", _plain_sign, source)
        self.what = what
        self.start = self.stop = self.depth = 0
        self.kind = self.token = ""
        self.advance()

    def fail(self, problem: str) -> NoReturn:
        before, after = self.source[: self.start], self.source[self.start :]
        before = "..." + before[-50:] if len(before) > 50 else before
        shown = re.sub(r"[\s\x00-\x1f]", " ", before + after[:30])
        raise InputError(f"{self.what} cannot be read: {problem}.\n  {shown}\n  {' ' * len(before)}^")

    def advance(self) -> str:
        taken = self.token
        space = _SPACE.match(self.source, self.stop)
        self.start = space.end() if space else self.stop
        match = _TOKEN.match(self.source, self.start)
        if match is None:  # Not yet an error: a pattern may start here.
            self.kind, self.token, self.stop = "unknown", self.source[self.start], self.start + 1
        else:
            self.kind = str(match.lastgroup)
            self.token, self.stop = match[self.kind], match.end()
        return taken

    def peek(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.token in symbols

    def accept(self, *symbols: str) -> str:
        return self.advance() if self.peek(*symbols) else ""

    def unexpected(self) -> str:
        if self.kind == "end":
            return "it ends too early"
        if self.kind == "symbol" and self.token not in "[]{}!":
            return f"'{self.token}' is out of place"
        if self.token in ("`", "'", '"'):
            return f"the {self.token} is never closed"
        problem = (
            f"{self.token!r} is out of place"
            if self.kind in ("unknown", "symbol")
            else "an operator is missing"
        )
        return (
            f"{problem}. A column name with spaces, signs or a leading digit goes in backticks: `dose (mg)`"
        )

    def rest(self) -> Node:
        node = self.chain()
        if self.kind != "end":
            self.fail(self.unexpected())
        return node

    def chain(self, level: int = 0) -> Node:
        if level == len(_PRECEDENCE):
            return self.signed()
        first, rest = self.chain(level + 1), []
        while operator := self.accept(*_PRECEDENCE[level]):
            rest.append((operator, self.chain(level + 1)))
        return Chain(first, tuple(rest)) if rest else first

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_BRACKET_DEPTH:
            self.fail(f"brackets may be nested {MAX_BRACKET_DEPTH} deep at most")
        if sign := self.accept("-", "+"):
            node = Call("-", (self.signed(),)) if sign == "-" else self.signed()
        elif self.accept("!"):
            node = Call("!", (self.chain(_PRECEDENCE.index(COMPARISONS)),))
        else:
            node = self.atom()
            if operator := self.accept("^", "**"):
                node = Chain(node, ((operator, self.signed()),))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        kind = self.kind
        if self.accept("("):
            node = self.chain()
            self.close()
            return Call("", (node,))
        if self.accept("["):
            return self.call("[", "]")
        if self.accept("{"):
            return self.mapping()
        if kind not in ("number", "text", "name", "quoted"):
            self.fail(self.unexpected())
        token = self.advance()
        if kind == "number":
            return Literal(float(token.rstrip("L")), token)
        if kind == "text":
            return Literal(token[1:-1], repr(token[1:-1]))
        if kind == "name" and self.accept("("):
            return self.call(token)
        return Literal(_TRUTH[token], token) if kind == "name" and token in _TRUTH else Name(token)

    def call(self, function: str, end: str = ")") -> Call:
        arguments: list[Node] = []
        keywords = []
        while not self.peek(end):
            if function == "cbind" and (match := _PATTERN.match(self.source, self.start)):
                self.stop = match.end()
                self.advance()
                arguments.append(Wildcard(match[0]))
            elif isinstance(node := self.chain(), Name) and self.accept("="):
                keywords.append((node.name, self.chain()))
            else:
                arguments.append(node)
            if not self.accept(","):
                break
        self.close(end)
        if function == "scale" and (match := _FIRST_COLUMN.match(self.source, self.start)):
            self.stop = match.end()
            self.advance()
        return Call(function, tuple(arguments), tuple(keywords))

    def mapping(self) -> Call:
        entries = []
        while self.kind == "text":
            key = self.advance()[1:-1]
            self.close(":")
            entries.append((key, self.chain()))
            if not self.accept(","):
                break
        self.close("}")
        return Call("{", (), tuple(entries))

    def close(self, end: str = ")") -> None:
        if not self.accept(end):
            self.fail(f"a '{end}' is missing" if self.kind == "end" else self.unexpected())
