"""Conditions on the inputs, written as text. They are parsed and interpreted, never executed."""

import ast
import math
import operator
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from pyromf.core import limits
from pyromf.core.errors import InputError, unknown
from pyromf.core.space import Choice, Point, Space

_Term = Callable[[Point], Any]
_ARITHMETIC: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[[Any, Any], bool]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS: dict[str, Any] = {
    each.__name__: each
    for each in (
        abs,
        min,
        max,
        math.sqrt,
        math.exp,
        math.log,
        math.log10,
        math.sin,
        math.cos,
        math.tan,
    )
}


class Formula:
    """A condition such as `width * height <= 40`, or `alloy != "7075" or ribs >= 6`.

    A name that is not a plain word goes in backticks. Where the arithmetic has no value, as for
    the root of a negative number, the condition is not met.
    """

    def __init__(self, text: str, space: Space) -> None:
        self.text, self._space = text, space
        # Python's parser respells names, as the micro sign to the Greek mu.
        self._names = {unicodedata.normalize("NFKC", name): name for name in space.variables}
        self._names |= {name: name for name in space.variables}
        limits.within(len(text), limits.FORMULA_LENGTH, "An input constraint's length", "Split it.")
        try:
            plain = re.sub(r"`([^`]*)`", self._alias, text).replace("\n", " ").strip()
            self._holds = self._condition(ast.parse(plain, mode="eval").body, 0)
        except InputError as error:
            raise InputError(f"Input constraint {text!r}: {error}") from None
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise InputError(
                f'Input constraint {text!r} cannot be read. Write it as "a + 2 * b <= 1". A name '
                "such as `lambda` or `wing area` goes in backticks."
            ) from None

    def __call__(self, point: Point) -> bool:
        try:
            return self._holds(point)
        except (ArithmeticError, ValueError):
            return False

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self._space)

    def __repr__(self) -> str:
        return repr(self.text)

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"_quoted_{len(self._names)}"
        self._names[alias] = match[1]
        return alias

    def _input(self, node: ast.Name) -> str:
        name = self._names.get(node.id, node.id)
        if name not in self._space.variables:
            raise unknown("input", name, self._space.variables)
        return name

    def _condition(self, node: ast.expr, depth: int) -> _Term:
        limits.within(depth, limits.NESTING, "Its nesting", "Simplify it.")
        match node:
            case ast.BoolOp(op, values):
                parts = [self._condition(each, depth + 1) for each in values]
                combine = all if isinstance(op, ast.And) else any
                return lambda x: combine(part(x) for part in parts)
            case ast.UnaryOp(ast.Not(), operand):
                inner = self._condition(operand, depth + 1)
                return lambda x: not inner(x)
            case ast.Compare(ast.Name() as name, [op], [ast.Constant(str() | bool() as value)]) if (
                isinstance(op, ast.Eq | ast.NotEq)
            ):
                key, equal = self._input(name), isinstance(op, ast.Eq)
                self._space.variables[key].check(key, value)
                return lambda x: (x[key] == value) == equal
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                terms = [self._number(each, depth + 1) for each in (left, *rest)]
                tests = list(zip(ops, terms, terms[1:], strict=False))
                return lambda x: all(_COMPARISONS[type(op)](a(x), b(x)) for op, a, b in tests)
        raise InputError(f"{ast.unparse(node)!r} is no comparison. Use <, <=, >, >=, == or !=.")

    def _number(self, node: ast.expr, depth: int) -> _Term:
        limits.within(depth, limits.NESTING, "Its nesting", "Simplify it.")
        match node:
            case ast.Constant(int() | float() as value):
                number = float(value)
                return lambda _: number
            case ast.Name("pi") if "pi" not in self._space.variables:
                return lambda _: math.pi
            case ast.Name():
                name = self._input(node)
                each = self._space.variables[name]
                if isinstance(each, Choice) and any(isinstance(v, str) for v in each.values):
                    raise InputError(f'{name} is text. Test it as {name} == "{each.values[0]}".')
                return lambda x: float(x[name])
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                # A long sum leans left in the tree, but is not nested as its writer sees it.
                a, b = self._number(left, depth), self._number(right, depth + 1)
                return lambda x: _ARITHMETIC[type(op)](a(x), b(x))
            case ast.UnaryOp(sign, operand) if type(sign) in _ARITHMETIC:
                inner = self._number(operand, depth + 1)
                return lambda x: _ARITHMETIC[type(sign)](inner(x))
            case ast.Call(ast.Name(called), arguments, []) if called in _FUNCTIONS:
                if not (len(arguments) > 1 if called in ("min", "max") else len(arguments) == 1):
                    raise InputError(f"{called} has the wrong number of arguments.")
                terms = [self._number(each, depth + 1) for each in arguments]
                return lambda x: _FUNCTIONS[called](*(term(x) for term in terms))
        raise InputError(
            f"{ast.unparse(node)!r} is not allowed. Use inputs, numbers, + - * / % **, and "
            f"{', '.join(_FUNCTIONS)}."
        )
