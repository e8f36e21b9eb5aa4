"""What a formula says, before any data is seen."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.parse_formula import parse_formula

from ..errors import show
from .terms import EFFECTS

# No column can hide a function, since functions are looked up under names of their own.
FUNCTION, SITE, COMPARE = "<function>", "<site>", "<compare>"
_OPERATORS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}


@dataclass(frozen=True)
class Use:
    """One appearance of a name in a factor."""

    name: str
    member: str | None  # the Z of df.Z and df["Z"]
    sites: tuple[int, ...]  # the calls that have it within their first argument
    literal: bool  # whether text must stay text here, as in C(x) and x == "1"


@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula."""

    code: str
    program: CodeType
    uses: tuple[Use, ...]
    functions: tuple[str, ...]
    subjects: tuple[str, ...]  # each call's first argument, spelt for a parameter's name
    spelling: str  # the whole expression, spelt likewise
    outer_site: int | None
    treatments: tuple[str, ...]  # the first arguments of its effect transforms


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A term is the codes of its factors; the intercept has none."""

    outcome: str
    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, Factor]
    squared: tuple[str, ...]  # factors written as a:a, which patsy reduces to a

    @property
    def treatments(self) -> list[str]:
        """The treatments, as they are spelt."""
        return list(dict.fromkeys(name for x in self.factors.values() for name in x.treatments))

    @property
    def variables(self) -> list[str]:
        """The names in the formula, the outcome's first."""
        return list(dict.fromkeys(use.name for x in self.factors.values() for use in x.uses))


def _quoted(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _spell(node: ast.expr) -> str:
    if isinstance(node, (ast.Name, ast.Attribute, ast.Subscript, ast.Call)):
        return _quoted(node) or ast.unparse(node)
    return f"({ast.unparse(node)})"


def _has_text(node: ast.AST) -> bool:
    if _quoted(node) is not None:
        return False
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str)
    return any(map(_has_text, ast.iter_child_nodes(node)))


class _Rewriter(ast.NodeTransformer):
    """Turns f(x) into <site>(number, f)(x), and notes where each name is used."""

    def __init__(self) -> None:
        self.uses: list[Use] = []
        self.functions: list[str] = []
        self.subjects: list[str] = []
        self.treatments: list[str] = []
        self.sites: tuple[int, ...] = ()
        self.literal = False

    def _within(self, node: Any, literal: bool, site: int | None = None) -> Any:
        before = self.sites, self.literal
        self.sites, self.literal = self.sites + (() if site is None else (site,)), literal
        node = self.visit(node)
        self.sites, self.literal = before
        return node

    def _use(self, name: str, member: str | None = None) -> ast.Name:
        self.uses.append(Use(name, member, self.sites, self.literal))
        return ast.Name(name, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._use(node.id) if isinstance(node.ctx, ast.Load) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        literal = self.literal or node.attr in (
            "str",
            "isin",
            "map",
            "eq",
            "ne",
            "replace",
            "apply",
        )
        before, self.literal = self.literal, literal
        if isinstance(node.value, ast.Name):
            self._use(node.value.id, node.attr)
        else:
            node.value = self.visit(node.value)
        self.literal = before
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        match node:
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=str(member))):
                self._use(name, member)
                return node
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        literal = _has_text(node)
        node.left = self._within(node.left, literal)
        node.comparators = [self._within(x, literal) for x in node.comparators]
        name = _OPERATORS.get(type(node.ops[0]).__name__)
        if name is None or len(node.ops) > 1:
            return node
        operands = [ast.Constant(name), node.left, node.comparators[0]]
        return ast.Call(ast.Name(COMPARE, ast.Load()), operands, [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := _quoted(node)) is not None:
            return self._use(name)
        site = len(self.subjects)
        first = next((k.value for k in node.keywords if k.arg in ("Z", "x")), None)
        first = node.args[0] if node.args else first
        self.subjects.append("" if first is None else _spell(first))
        called = getattr(node.func, "id", getattr(node.func, "attr", ""))
        self.treatments += self.subjects[-1:] if called in EFFECTS else []
        literal = called == "C" or called in EFFECTS
        literal |= called == "lag" and self.literal
        if isinstance(node.func, ast.Name):
            self.functions.append(node.func.id)
            function = ast.Name(FUNCTION + node.func.id, ast.Load())
        else:
            function = self._within(node.func, False)

        def argument(value: ast.expr) -> Any:
            return (
                self._within(value, literal, site) if value is first else self._within(value, False)
            )

        node.args = [argument(x) for x in node.args]
        for keyword in node.keywords:
            keyword.value = argument(keyword.value)
        node.func = ast.Call(ast.Name(SITE, ast.Load()), [ast.Constant(site), function], [])
        return node


def _factor(code: str) -> Factor:
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except SyntaxError:
        raise ValueError(
            f"The term {show(code)} is not a Python expression. Join terms with +, and write a "
            "name with spaces or symbols as Q('the name')."
        ) from None
    spelling = _quoted(tree.body) or code
    outer = 0 if isinstance(tree.body, ast.Call) and _quoted(tree.body) is None else None
    rewriter = _Rewriter()
    program = compile(ast.fix_missing_locations(rewriter.visit(tree)), "<formula>", "eval")
    found = tuple(rewriter.uses), tuple(rewriter.functions), tuple(rewriter.subjects)
    return Factor(code, program, *found, spelling, outer, tuple(rewriter.treatments))


def _squared(node: Any) -> list[str]:
    found = [code for child in node.args for code in _squared(child)]
    if node.type == ":" and all(child.type == "PYTHON_EXPR" for child in node.args):
        left, right = (child.token.extra for child in node.args)
        found += [left] if left == right else []
    return found


def split_sides(formula: Any) -> tuple[str, str]:
    """Return the text left and right of a formula's own '~'; the left may be empty."""
    text = str(formula)
    try:
        token = parse_formula(text).token
    except (PatsyError, SyntaxError, AssertionError):
        token = None
    at = -1 if token is None else token.origin.start
    return text[: max(at, 0)], text[at + 1 :]


def parse(formula: Any) -> Formula:
    """Return the formula's outcome, terms and factors."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'Y ~ lags(Z, 4)'; got {show(formula)}.")
    return _parse(formula)


@lru_cache(maxsize=128)
def _parse(formula: str) -> Formula:
    try:
        tree = parse_formula(formula)
        described = ModelDesc.from_formula(tree)
    except (PatsyError, SyntaxError, AssertionError) as error:
        raise ValueError(
            f"The formula {show(formula)} cannot be parsed. Write it like 'Y ~ lags(Z, 4) + x'.\n"
            f"{error}"
        ) from None
    left = [[factor.code for factor in term.factors] for term in described.lhs_termlist]
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(
            f"The formula {show(formula)} needs exactly one outcome left of '~'. Write arithmetic "
            "as I(a + b)."
        )
    terms = tuple(tuple(factor.code for factor in term.factors) for term in described.rhs_termlist)
    codes = dict.fromkeys([left[0][0], *(code for term in terms for code in term)])
    return Formula(left[0][0], terms, {code: _factor(code) for code in codes}, (*_squared(tree),))
