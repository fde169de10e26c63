"""Lines of the equation language as MathML, which browsers draw with no script. The text is parsed, never run."""

import ast
import re
import unicodedata

from markupsafe import Markup

_TIMES, _MINUS = Markup('<mspace width="0.17em"/>'), "\u2212"
_SIGNS = {ast.Add: "+", ast.Sub: _MINUS, ast.Lt: "<", ast.LtE: "\u2264", ast.Gt: ">", ast.GtE: "\u2265"}
_SIGNS |= {ast.Eq: "=", ast.NotEq: "\u2260"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
# A derivative of a bracket, as in (D*u_x)_x, is parsed as an attribute of it.
_DERIVATIVE = re.compile(r"\)_(\w+)")


def _summands(formula: str) -> list[str]:
    """The parts that are added, each after its sign."""
    parts, depth = ["- " if formula.startswith("-") else "+ "], 0
    for piece in re.split(r"( [+-] )", formula.removeprefix("-")):
        if piece in (" + ", " - ") and not depth:
            parts.append(piece[1:])
        else:
            parts[-1] += piece
            depth += piece.count("(") - piece.count(")")
    return parts


def line(text: str) -> Markup:
    """An equation or a reaction. Anything else stays as it is written."""
    if reaction := re.fullmatch(r"(.*) [-=]> ([^:]*)(?: : (.*))?", text):
        left, right, rate = reaction.groups()
        arrow = _math(_species(left), _tag("mo", "\u27f6"), _species(right))
        return arrow + (Markup(' <span class="rate">{}</span>').format(formula(rate)) if rate else "")
    if placed := re.fullmatch(r"(.* = .*) at (\w+ = [^=]*|edges)", text):
        return line(placed[1]) + Markup(' <span class="rate">at {}</span>').format(_place(placed[2]))
    if equation := re.fullmatch(r"([^\s=]+) = ([^;=]*(?:[<>=!]=[^;=]*)*)", text):
        return _equated(equation[1], equation[2])
    return _tag("code", text)


def _place(text: str) -> Markup:
    name, equals, value = text.partition(" = ")
    return Markup("{} = {}").format(formula(name), formula(value)) if equals else _tag("span", text)


def _equated(left: str, right: str) -> Markup:
    """A line may break between the summands."""
    rate = re.fullmatch(r"(\w+)'", left)
    d = Markup('<mi mathvariant="normal">d</mi>')
    if rate is None:
        head = formula(left)
    else:
        numerator = _row(d, _TIMES, _name(rate[1])) if len(rate[1]) > 1 else _row(d, _name(rate[1]))
        head = _math(_tag("mfrac", numerator, _row(d, _name("t"))))
    terms: list[Markup] = []
    for part in _summands(right):
        sign = part[0].replace("-", _MINUS)
        if terms:
            sign += " "
        elif sign == "+":
            sign = ""
        terms.append(Markup('<span class="term">{}{}</span>').format(sign, formula(part[2:])))
    return Markup('<span class="left">{} =</span> <span class="right">{}</span>').format(head, Markup(" ").join(terms))


def formula(text: str) -> Markup:
    try:
        return _math(_node(ast.parse(_DERIVATIVE.sub(r").\1", text), mode="eval").body))
    except (SyntaxError, ValueError, KeyError, RecursionError):
        return _tag("code", text)


def _node(node: ast.expr) -> Markup:
    match node:
        case ast.Name(name):
            return _name(name)
        case ast.Constant(int() | float() as value):
            digits, _, power = f"{value:.15g}".partition("e")
            if not power:
                return _tag("mn", digits)
            ten = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(power)).replace("-", _MINUS)))
            return _row(_tag("mn", digits), _tag("mo", "\u00d7"), ten)
        case ast.UnaryOp(ast.USub(), operand):
            return _row(_tag("mo", _MINUS), _grouped(operand))
        case ast.BinOp(left, ast.Div(), right):
            return _tag("mfrac", _node(left), _node(right))
        case ast.BinOp(left, ast.Pow(), right):
            return _tag("msup", _node(left) if isinstance(left, ast.Name) else _fenced(_node(left)), _node(right))
        case ast.BinOp(left, ast.Mult(), right):
            # Words and numbers would run together.
            starts_with_word = re.match(r"\(*\d|[^\W\d_]{2,}\b(?!\()", ast.unparse(right)) is not None
            follows_word = re.search(r"(?<![\w.])[^\W\d_]{2,}$", ast.unparse(left)) is not None
            meets_word = follows_word or (starts_with_word and not isinstance(left, ast.Constant))
            needs_dot = isinstance(right, ast.Constant) or meets_word
            between = _tag("mo", "\u22c5") if needs_dot else _TIMES
            return _row(_grouped(left, is_first=True), between, _grouped(right))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            later = _grouped(right) if isinstance(op, ast.Sub) else _node(right)
            return _row(_node(left), _tag("mo", _SIGNS[type(op)]), later)
        case ast.Call(ast.Name("sqrt"), [argument]):
            return _tag("msqrt", _node(argument))
        case ast.Call(ast.Name(name), arguments):
            return _row(_name(name), _fenced(_tag("mo", ",").join(map(_node, arguments))))
        case ast.Attribute(inner, along):
            return _tag("msub", _fenced(_node(inner)), _tag("mi", along))
        case ast.Subscript(ast.Name(name), label):
            return _tag("msub", _name(name), _tag("mtext", ast.unparse(label)))
    raise ValueError(node)


def _grouped(node: ast.expr, is_first: bool = False) -> Markup:
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
    is_loose = is_sum or isinstance(node, ast.Compare) or (isinstance(node, ast.UnaryOp) and not is_first)
    return _fenced(_node(node)) if is_loose else _node(node)


def _name(name: str) -> Markup:
    """A letter or a Greek name may have a subscript. A word stays whole, but for the letters of a derivative."""
    if derivative := re.fullmatch(r"(\w{2,})_(t+|[xy]+)", name):
        return _tag("msub", _name(derivative[1]), _tag("mi", derivative[2]))
    stem = re.sub(r"(?<=.)(_.*|\d+)$", "", name)
    below = name[len(stem) :].removeprefix("_")
    if stem in _GREEK.split():
        stem = unicodedata.lookup(f"greek small letter {stem.replace('lambda', 'lamda')}")
    if len(stem) > 1:
        return _tag("mi", name)
    return _tag("msub", _tag("mi", stem), _tag("mi", below)) if below else _tag("mi", stem)


def _species(side: str) -> Markup:
    return _tag("mi", "\u2205") if side == "0" else _tag("mo", "+").join(_tag("mtext", s) for s in side.split(" + "))


def _tag(name: str, *children: str) -> Markup:
    """A child that is not yet markup is escaped."""
    return Markup(f"<{name}>{{}}</{name}>").format(Markup().join(children))


def _row(*children: str) -> Markup:
    return _tag("mrow", *children)


def _fenced(inner: Markup) -> Markup:
    return _row(_tag("mo", "("), inner, _tag("mo", ")"))


def _math(*children: str) -> Markup:
    return Markup('<math displaystyle="true">{}</math>').format(Markup().join(children))
