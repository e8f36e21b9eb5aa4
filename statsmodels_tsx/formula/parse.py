"""What a formula says, before any data is seen."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from functools import lru_cache
from types import CodeType
from typing import Any

from patsy import ModelDesc

from .._compat import PARSE_ERRORS, self_products, tilde_position
from ..errors import Refused, show

# Names in the rewritten code. None is an identifier, so no column can hide them.
FUNCTION, SITE, COMPARE, LOGIC = "<function>", "<site>", "<compare>", "<logic>"
_LOGICAL = {ast.BitOr: "or_", ast.BitAnd: "and_", ast.BitXor: "xor"}
_TEXT_METHODS = ("str", "isin", "map", "eq", "ne", "replace", "apply")
_OPERATORS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}


@dataclass(frozen=True)
class Use:
    """One appearance of a name in a factor."""

    name: str
    member: str | None  # the Z of df.Z and df["Z"]
    sites: tuple[int, ...]  # the calls that have it within their first argument
    as_text: bool  # whether it is inside an operation on text, such as x == "1" or x.str
    inner: tuple[int, ...]  # those of `sites` that come before any such operation, innermost first


@dataclass(frozen=True)
class Call:
    """One call in a factor. Its site is its number, counted from the outside in."""

    path: tuple[str, ...]  # ("np", "log") for np.log(x)
    subject: str  # the first argument, spelt for a parameter's name


@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula."""

    code: str
    program: CodeType
    uses: tuple[Use, ...]
    calls: tuple[Call, ...]
    spelling: str  # the whole expression, spelt for a parameter's name
    is_call: bool  # whether the whole expression is the call at site 0
    is_name: bool  # whether it is one variable's name, and no more

    @property
    def functions(self) -> list[str]:
        """The names that are called directly, as f in f(x)."""
        return [x.path[0] for x in self.calls if len(x.path) == 1 and x.path[0].isidentifier()]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A term is the codes of its factors; the intercept has none."""

    outcome: str
    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, Factor]
    squared: tuple[str, ...]  # factors written as a:a, which patsy reduces to a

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


def _call(helper: str, constant: str | int, *operands: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), [ast.Constant(constant), *operands], [])


class _Rewriter(ast.NodeTransformer):
    """Turns f(x) into <site>(number, f)(x), so that each call can be intercepted.

    Comparisons and logic become calls of <compare> and <logic>. Every use of a name is recorded.
    """

    def __init__(self) -> None:
        self.uses: list[Use] = []
        self.calls: list[Call] = []
        self.context = Use("", None, (), False, ())

    def _within(self, node: Any, as_text: bool = False, site: int | None = None) -> Any:
        """Visit an operand, or the first argument of the call at `site`."""
        outer = self.context
        if site is None:
            self.context = replace(outer, as_text=as_text, inner=())
        else:
            self.context = replace(outer, sites=(*outer.sites, site), inner=(site, *outer.inner))
        node = self.visit(node)
        self.context = outer
        return node

    def _use(self, name: str, member: str | None = None) -> ast.Name:
        self.uses.append(replace(self.context, name=name, member=member))
        return ast.Name(name, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._use(node.id) if isinstance(node.ctx, ast.Load) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        text_method = node.attr in _TEXT_METHODS
        owner = node.value
        node.value = self._within(owner, True) if text_method else self.visit(owner)
        if isinstance(owner, ast.Name):
            self.uses[-1] = replace(self.uses[-1], member=node.attr)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        match node:
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=str(member))):
                self._use(name, member)
                return node
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        as_text = _has_text(node)
        node.left = self._within(node.left, as_text)
        node.comparators = [self._within(x, as_text) for x in node.comparators]
        name = _OPERATORS.get(type(node.ops[0]).__name__)
        if name is None or len(node.ops) > 1:
            return node
        return _call(COMPARE, name, node.left, node.comparators[0])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = _LOGICAL.get(type(node.op))
        return node if name is None else _call(LOGIC, name, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _call(LOGIC, "invert", node.operand) if isinstance(node.op, ast.Invert) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := _quoted(node)) is not None:
            return self._use(name)
        site = len(self.calls)
        first = next((k.value for k in node.keywords if k.arg in ("Z", "x")), None)
        first = node.args[0] if node.args else first
        path = tuple(ast.unparse(node.func).split("."))
        self.calls.append(Call(path, "" if first is None else _spell(first)))
        if isinstance(node.func, ast.Name):
            function = ast.Name(FUNCTION + node.func.id, ast.Load())
        else:
            function = self._within(node.func)
        node.args = [self._within(x, site=site if x is first else None) for x in node.args]
        for x in node.keywords:
            x.value = self._within(x.value, site=site if x.value is first else None)
        node.func = _call(SITE, site, function)
        return node


def _factor(code: str) -> Factor:
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except SyntaxError:
        raise Refused(
            f"The term {show(code)} is not a Python expression. Join terms with +, and write a "
            "name with spaces or symbols as Q('the name')."
        ) from None
    spelling = _quoted(tree.body) or code
    is_call = isinstance(tree.body, ast.Call) and _quoted(tree.body) is None
    is_name, rewriter = isinstance(tree.body, ast.Name), _Rewriter()
    program = compile(ast.fix_missing_locations(rewriter.visit(tree)), "<formula>", "eval")
    uses, calls = tuple(rewriter.uses), tuple(rewriter.calls)
    return Factor(code, program, uses, calls, spelling, is_call, is_name)


def split_sides(formula: Any) -> tuple[str, str]:
    """Return the text left and right of a formula's own '~'; the left may be empty."""
    text = str(formula)
    at = tilde_position(text)
    return text[: max(at, 0)], text[at + 1 :]


def parse(formula: Any) -> Formula:
    """Return the formula's outcome, terms and factors."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'Y ~ lags(Z, 4)'; got {show(formula)}.")
    return _parse(formula)


@lru_cache(maxsize=128)
def _parse(formula: str) -> Formula:
    try:
        described = ModelDesc.from_formula(formula)
    except PARSE_ERRORS as error:
        power = " R's (a + b)^2 is written (a + b)**2." if "^" in formula else ""
        raise Refused(
            f"The formula {show(formula)} cannot be parsed. Write it like 'Y ~ lags(Z, 4) + x'."
            f"{power}\n{error}"
        ) from None
    left = [[factor.code for factor in term.factors] for term in described.lhs_termlist]
    if len(left) != 1 or len(left[0]) != 1:
        raise Refused(
            f"The formula {show(formula)} needs exactly one outcome left of '~'. Write arithmetic "
            "as I(a + b)."
        )
    terms = tuple(tuple(factor.code for factor in term.factors) for term in described.rhs_termlist)
    codes = dict.fromkeys([left[0][0], *(code for term in terms for code in term)])
    factors = {code: _factor(code) for code in codes}
    return Formula(left[0][0], terms, factors, self_products(formula))
