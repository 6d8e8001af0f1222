"""Parse the part of the MATLAB language that case files use into a tree. Nothing here runs anything."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..errors import FileError
from .matlab_size import MAX_TERMS, check_counts
from .source import MAX_CELLS, MAX_NESTING

_SPACE = re.compile(r"[ \t\xa0\f]+|\.\.\.[^\n]*\n|[%#][^\n]*")
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*", re.ASCII)
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_STRING = re.compile(r"'[^'\n]*(?:''[^'\n]*)*'|\"[^\"\n]*(?:\"\"[^\"\n]*)*\"")
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t]+)(?:;\n?|(?=[\n%\]]))")
_HEADER = re.compile(r"function[ \t]+(?:(\w+)|\[[ \t]*(\w+)[ \t]*\])[ \t]*=[ \t]*[\w.-]+[ \t]*(?:\([ \t]*\))?")
_BINARY = re.compile(r"\|\|?|&&?|[=~<>]=|[<>:+-]|\.?[*/]")
_SIGN = re.compile(r"[-+~]")
_POWER = re.compile(r"\.?\^|\.?'")
_PRECEDENCE = {
    operator: level
    for level, operators in enumerate(["||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./"])
    for operator in operators.split()
}
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif")


class Node(NamedTuple):
    """A statement or an expression: its kind, its offset in the text and what the kind needs."""

    kind: str
    offset: int
    parts: tuple[Any, ...] = ()


def parse(text: str) -> tuple[str, list[Node]]:
    """Return the name of the variable that the file defines, and its statements."""
    return _Parser(text).program()


def error_at(text: str, offset: int, fault: str) -> FileError:
    """Build the error that names and quotes the line at `offset`."""
    offset = min(offset, len(text.rstrip()))
    start = text.rfind("\n", 0, offset) + 1
    number = text.count("\n", 0, start) + 1
    line = " ".join(text[start : start + 200].partition("\n")[0].split())
    return FileError(f"line {number}: {fault}: {line[:80]!r}")


class _Parser:
    def __init__(self, text: str) -> None:
        self.original = self.text = text + "\n"
        self.at = 0
        self.depth = 0
        self.terms = 0
        self.cells = 0
        self.in_matrix = False  # Between brackets a space can separate elements.

    def program(self) -> tuple[str, list[Node]]:
        self._blank_block_comments()
        check_counts(self.text)
        output = "mpc"
        self._skip_separators()
        if self._word() == "function":
            header = self._take(_HEADER)
            if not header:
                raise self._error("only a function without arguments that returns one struct (version 2) is read")
            output = header[1] or header[2]
            self._end_statement()
            statements = self._block()
            if self._word() in ("end", "endfunction"):
                self._take(_NAME)
                self._skip_separators()
        else:
            statements = self._block()
        if self.at < len(self.text):
            raise self._error()
        return output, statements

    def _blank_block_comments(self) -> None:
        pieces, done, depth = [], 0, 0
        for mark in _BLOCK_COMMENT.finditer(self.text):
            if mark[1] == "{":
                self.at = self.at if depth else mark.start()
                depth += 1
            elif depth:
                depth -= 1
                if not depth:  # Spaces keep every offset where it was.
                    pieces += [self.text[done : self.at], " " * (mark.end() - self.at)]
                    done = mark.end()
        if depth:
            raise self._error("this block comment is never closed")
        self.text, self.at = "".join(pieces) + self.text[done:], 0

    def _block(self) -> list[Node]:
        statements = []
        self._skip_separators()
        while self.at < len(self.text) and self._word() not in _BLOCK_ENDS:
            statements.append(self._statement())
            self._end_statement()
        return statements

    def _statement(self) -> Node:
        start = self.at
        self._count_term()
        if self._accept("["):
            names = []
            while not self._accept("]"):
                names.append("~" if self._accept("~") else self._name())
                self._accept(",")
            self._expect("=")
            return Node("unpack", start, (names, self._expression()))
        name = self._name()
        if name == "if":
            return self._conditional(start)
        if name in ("define_constants", "return"):
            return Node(name, start)
        subscripts = self._arguments() if self._accept("(") else None
        self._expect("=")
        return Node("assign", start, (name, subscripts, self._expression()))

    def _conditional(self, start: int) -> Node:
        arms, word = [], "elseif"
        with self._nested(in_matrix=False):
            while word == "elseif":
                arms.append((self._expression(), self._block()))
                word = self._block_end(start)
            if word == "else":
                arms.append((Node("number", start, (1.0,)), self._block()))
                word = self._block_end(start)
        if word not in ("end", "endif"):
            raise self._error()
        return Node("if", start, tuple(arms))

    def _block_end(self, start: int) -> str:
        if self.at >= len(self.text):
            raise error_at(self.original, start, 'this "if" has no "end"')
        return self._name()

    def _expression(self, lowest: int = 0) -> Node:
        left = self._signed()
        while (operator := self._operator()) and _PRECEDENCE[operator] >= lowest:
            # A run of operators of one level is one node, so that a long sum is not a deep tree.
            level, steps = _PRECEDENCE[operator], []
            while operator and _PRECEDENCE[operator] == level:
                self._expect(operator)
                steps.append((operator, self._expression(level + 1)))
                operator = self._operator()
            left = Node("range" if level == _PRECEDENCE[":"] else "chain", left.offset, (left, steps))
        return left

    def _operator(self) -> str | None:
        before = self.at
        spaced = self._skip_space()
        match = _BINARY.match(self.text, self.at)
        self.at = before
        if not match or (self.in_matrix and spaced and match[0] in "+-" and not self.text[match.end()].isspace()):
            return None  # [1 -2] has two elements, [1 - 2] has one.
        return match[0]

    def _signed(self, exponent: bool = False) -> Node:
        self._skip_space()
        if sign := self._take(_SIGN):
            with self._nested(self.in_matrix):
                return Node("sign", sign.start(), (sign[0], self._signed(exponent)))
        base = self._primary()
        steps: list[tuple[str, Node | None]] = []
        while not exponent:
            before = self.at
            spaced = self._skip_space()
            match = self._take(_POWER)
            if not match or (spaced and self.in_matrix and match[0] == "'"):
                self.at = before
                break
            self._count_term()
            steps.append(("'", None) if match[0].endswith("'") else (match[0], self._signed(exponent=True)))
        return Node("chain", base.offset, (base, steps)) if steps else base

    def _primary(self) -> Node:
        start = self.at
        self._count_term()
        if number := self._take(_NUMBER):
            return Node("number", start, (float(number[0].lower().replace("d", "e")),))
        if string := self._take(_STRING):
            quote = string[0][0]
            return Node("string", start, (string[0][1:-1].replace(quote * 2, quote),))
        if name := self._take(_NAME):
            called = (not self.in_matrix or self.text.startswith("(", self.at)) and self._accept("(")
            return Node("name", start, (name[0], self._arguments() if called else None))
        if self._accept("("):
            with self._nested(in_matrix=False):
                inner = self._expression()
                self._expect(")")
            return inner
        for kind, opening, closing in (("matrix", "[", "]"), ("cell", "{", "}")):
            if self._accept(opening):
                with self._nested(in_matrix=True):
                    return Node(kind, start, tuple(self._rows(start, closing)))
        raise self._error()

    def _arguments(self) -> list[Node]:
        arguments: list[Node] = []
        with self._nested(in_matrix=False):
            while not self._accept(")"):
                if arguments:
                    self._expect(",")
                self._count_term()
                arguments.append(Node("all", self.at) if self._accept(":") else self._expression())
        return arguments

    def _rows(self, start: int, closing: str) -> Iterator[Node]:
        while True:
            if plain := self._plain_row():
                yield plain
            elif self._accept(closing):
                return
            elif self.at >= len(self.text):
                raise error_at(self.original, start, f'"{closing}" is missing, so the file may be cut short')
            elif not (self._accept(";") or self._accept("\n")):
                yield self._row(closing)

    def _plain_row(self) -> Node | None:
        """Take a row of bare numbers in one step; nearly all of a large case is such rows."""
        match = _PLAIN_ROW.match(self.text, self.at)
        try:
            numbers = tuple(map(float, match[1].split())) if match else ()
        except ValueError:
            return None
        if not match or not numbers:
            return None
        self.cells += len(numbers)
        if self.cells > MAX_CELLS:
            raise self._error(f"the file has more than the limit of {MAX_CELLS:,} numbers")
        self.at = match.end()
        return Node("numbers", match.start(), numbers)

    def _row(self, closing: str) -> Node:
        start, elements = self.at, []
        while True:
            elements.append(self._expression())
            separated = self._skip_space() | self._accept(",")
            self._skip_space()
            if self.at >= len(self.text) or self.text[self.at] in (";", "\n", closing):
                return Node("row", start, tuple(elements))
            if not separated:
                raise self._error()

    @contextmanager
    def _nested(self, in_matrix: bool) -> Iterator[None]:
        if self.depth >= MAX_NESTING:
            raise self._error(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
        outer, self.in_matrix = self.in_matrix, in_matrix
        self.depth += 1
        yield
        self.depth -= 1
        self.in_matrix = outer

    def _count_term(self) -> None:
        self.terms += 1
        if self.terms > MAX_TERMS:
            raise self._error(f"the file has more than the limit of {MAX_TERMS:,} terms in expressions")

    def _skip_space(self) -> bool:
        start = self.at
        while self._take(_SPACE):
            pass
        return self.at > start

    def _skip_separators(self) -> bool:
        found = False
        while self._accept("\n") or self._accept(";") or self._accept(","):
            found = True
        return found

    def _end_statement(self) -> None:
        if not self._skip_separators() and self.at < len(self.text):
            raise self._error()

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        match = pattern.match(self.text, self.at)
        if match:
            self.at = match.end()
        return match

    def _accept(self, symbol: str) -> bool:
        self._skip_space()
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def _expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise self._error()

    def _word(self) -> str:
        match = _NAME.match(self.text, self.at)
        return match[0] if match else ""

    def _name(self) -> str:
        self._skip_space()
        if name := self._take(_NAME):
            return name[0]
        raise self._error()

    def _error(self, fault: str = "this statement is not understood") -> FileError:
        return error_at(self.original, self.at, fault)
