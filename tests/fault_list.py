"""Lists every one-token fault that could be planted in the numerical and market packages."""

import ast
import itertools
import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = (
    "compiler", "engines", "estimate", "fitting", "graph", "jumps",
    "market", "models", "rights", "sampling", "search", "vendors",
)  # fmt: skip
# AADC's licence keeps it out of the environment in which the open engine is tested.
LEFT_OUT = "payoffdsl/engines/aadc_engine.py"

# Each operator as it is written, then what it may become.
OPERATORS = {
    ast.Add: ("+", "-"),
    ast.Sub: ("-", "+"),
    ast.Mult: ("*", "/"),
    ast.Div: ("/", "*"),
    ast.FloorDiv: ("//", "*"),
    ast.Mod: ("%", "//"),
    ast.Pow: ("**", "*"),
    ast.BitAnd: ("&", "|"),
    ast.BitOr: ("|", "&"),
    ast.And: ("and", "or"),
    ast.Or: ("or", "and"),
    ast.Lt: ("<", ">", "<="),
    ast.LtE: ("<=", ">=", "<"),
    ast.Gt: (">", "<", ">="),
    ast.GtE: (">=", "<=", ">"),
    ast.Eq: ("==", "!="),
    ast.NotEq: ("!=", "=="),
    ast.Is: ("is", "is not"),
    ast.IsNot: ("is not", "is"),
    ast.In: ("in", "not in"),
    ast.NotIn: ("not in", "in"),
}
PREFIXES = {ast.USub: "-", ast.Invert: "~", ast.Not: "not"}
OPPOSITES = {"min": "max", "minimum": "maximum", "argmin": "argmax", "nanmin": "nanmax"}
OPPOSITES |= {larger: smaller for smaller, larger in OPPOSITES.items()}
MAKERS_OF_MESSAGES = ("error", "warning", "warn", "Diagnostic")


class Fault(NamedTuple):
    path: str  # from the project's root
    line: int
    index: int  # among the faults of that line, from the left
    start: int  # in bytes from the start of the file
    old: str
    new: str

    @property
    def name(self):
        return f"{self.path}:{self.line}:{self.index}"

    def planted_in(self, source):
        end = self.start + len(self.old.encode())
        return source[: self.start] + self.new.encode() + source[end:]


def _called(call):
    return getattr(call.func, "id", None) or getattr(call.func, "attr", None)


def _has_no_arithmetic(node):
    """Another operator on a text or a dict would only raise TypeError, which is too kind."""
    is_text = isinstance(getattr(node, "value", None), str)
    return is_text or isinstance(node, ast.JoinedStr | ast.Dict | ast.DictComp)


def _is_union_of_types(node):
    operands = ast.unparse(node).split(" | ")
    is_a_type = re.compile(r"None|int|float|str|list|tuple|(\w+\.)?[A-Z][a-z]\w*(\[.*)?").fullmatch
    return isinstance(node.op, ast.BitOr) and any(map(is_a_type, operands))


def _is_passed_over(node):
    """Assertions, types and the text of messages compute no figure."""
    match node:
        case ast.Assert() | ast.Raise() | ast.JoinedStr():
            return True
        case ast.keyword(arg="strict"):  # zip's way of asserting that lengths are equal
            return True
        case ast.If(test=ast.Name(id="TYPE_CHECKING")):
            return True
        case ast.Call():
            return _called(node) in MAKERS_OF_MESSAGES
        case ast.BinOp():
            return _is_union_of_types(node)
    return False


def _nodes(node):
    if _is_passed_over(node):
        return
    yield node
    for field, value in ast.iter_fields(node):
        if field not in ("annotation", "returns"):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield from _nodes(child)


def _is_negated_by_another_fault(condition):
    match condition:
        case ast.UnaryOp(op=ast.Not()) | ast.Constant():
            return True
        case ast.Compare(ops=[operator]):
            return not isinstance(operator, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
    return False


class _Changes:
    """Finds the changes to a node, each as (start, old text, new text)."""

    def __init__(self, source):
        self.source = source
        self.line_starts = [0, *itertools.accumulate(map(len, source.splitlines(keepends=True)))]

    def start(self, node):
        return self.line_starts[node.lineno - 1] + node.col_offset

    def end(self, node):
        return self.line_starts[node.end_lineno - 1] + node.end_col_offset

    def text(self, node):
        return self.source[self.start(node) : self.end(node)].decode()

    def of_operator(self, left, operator, right):
        if type(operator) not in OPERATORS:
            return
        old, *replacements = OPERATORS[type(operator)]
        # Between two operands lie only the operator, brackets, blanks and comments.
        pattern = re.compile(rb"#.*|(" + re.escape(old).encode() + rb")")
        matches = pattern.finditer(self.source, self.end(left), self.start(right))
        start = next(match.start() for match in matches if match[1])
        for new in replacements:
            yield start, old, new

    def of_condition(self, condition):
        if not _is_negated_by_another_fault(condition):
            old = self.text(condition)
            yield self.start(condition), old, f"(not ({old}))"

    def of(self, node):
        match node:
            case ast.BinOp(left, operator, right) | ast.AugAssign(left, operator, right):
                if not (_has_no_arithmetic(left) or _has_no_arithmetic(right)):
                    yield from self.of_operator(left, operator, right)
            case ast.BoolOp(operator, operands):
                for left, right in itertools.pairwise(operands):
                    yield from self.of_operator(left, operator, right)
            case ast.Compare(first, operators, others):
                for left, operator, right in zip([first, *others], operators, others, strict=False):
                    yield from self.of_operator(left, operator, right)
            case ast.UnaryOp(operator) if type(operator) in PREFIXES:
                yield self.start(node), PREFIXES[type(operator)], ""
            case ast.Constant(bool(value)):
                yield self.start(node), self.text(node), str(not value)
            case ast.Constant(int(value)):
                yield self.start(node), self.text(node), str(value + 1)
            case ast.Constant(float(value)):
                yield self.start(node), self.text(node), str(2 * value or 1.0)
            case ast.Name(name, ast.Load()) | ast.Attribute(_, name, ast.Load()):
                if name in OPPOSITES:
                    yield self.end(node) - len(name), name, OPPOSITES[name]
            case ast.If(condition) | ast.IfExp(condition) | ast.While(condition):
                yield from self.of_condition(condition)
            case ast.comprehension(ifs=conditions):
                for condition in conditions:
                    yield from self.of_condition(condition)


def faults_in(path, source):
    """The faults of one file, whose source is given in bytes, in the order of its text."""
    changes = _Changes(source)
    ordered = sorted(change for node in _nodes(ast.parse(source)) for change in changes.of(node))
    by_line = itertools.groupby(ordered, lambda change: source.count(b"\n", 0, change[0]) + 1)
    return [
        Fault(path, line, index, *change)
        for line, on_that_line in by_line
        for index, change in enumerate(on_that_line)
    ]


def sources(root=ROOT):
    """The bytes of each file in which faults are planted, by its path from the root."""
    files = (file for name in PACKAGES for file in (root / "payoffdsl" / name).rglob("*.py"))
    paths = sorted(file.relative_to(root).as_posix() for file in files)
    return {path: (root / path).read_bytes() for path in paths if path != LEFT_OUT}
