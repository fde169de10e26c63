"""Reading a jump, such as `gut += F*AMT after lag if CMT == 1`, with its modifiers in any order."""

from collections.abc import Collection
from dataclasses import replace

from ..formulas.expression import ONE, RUN, Expr, apply, is_test, number, substitute, truth
from ..formulas.parser import Source, suggestion
from .doses import SMALLEST_UNIT_FACTOR
from .parts import Jump, Trigger
from .scope import Scope
from .statements import Statement

# A guard against a slip in 0, 8, ..., 48 that would take hours to simulate.
_MAX_JUMPS = 10_000
# The same for all the statements of a model together.
_MAX_JUMPS_IN_ALL = 100_000

_MODIFIERS = ("at", "after", "over", "if", "when")
_LOGIC = ("and", "or", "not", "else")
_WORD = rf"""(?<=[\w).'"])\s+(?:{"|".join(_MODIFIERS + _LOGIC)})(?=\s|\(|$)"""


class JumpReader:
    """Reads jumps for data with these `columns`. That called `amount_column` holds a dosing table's amounts."""

    def __init__(self, scope: Scope, states: Collection[str], columns: Collection[str], amount_column: str) -> None:
        self.scope, self.amount_column = scope, amount_column
        self.unknowns = {*states, *scope.algebraic}
        self.columns = [name for name in columns if name not in self.unknowns]
        self._timed_jumps = 0

    def jump(self, statement: Statement, state: str) -> Jump:
        written, modifiers = _modifiers(statement.right)
        amount = self._formula(written, statement)
        jump = Jump(((state, -amount if statement.relation == "-=" else amount),))
        if "after" in modifiers:
            jump = replace(jump, lag=self._span(modifiers["after"], statement, "lag"))
        if "over" in modifiers:
            jump = replace(jump, duration=self._span(modifiers["over"], statement, "duration"))
        if "if" in modifiers:
            jump = replace(jump, only_if=self._condition(modifiers["if"], statement))
        if "at" in modifiers and "when" in modifiers:
            modifiers["when"].fail("a jump comes either 'at' times or 'when' a test turns true. Use 'if' beside 'at'.")
        if "at" in modifiers:
            return self._timed(jump, modifiers["at"], statement)
        if "when" in modifiers:
            return replace(jump, trigger=Trigger(self._trigger(modifiers["when"], statement)))
        if set(amount.names).isdisjoint(self.columns):
            hint = next(filter(None, (suggestion(name, self.columns) for name in amount.names)), "")
            if "if" in modifiers and not self.unknowns.isdisjoint(jump.only_if.names):
                hint += " For a jump each time that the test turns true, write 'when' in place of 'if'."
            written.fail(
                f"a jump needs its times, or a column of doses.{hint} For times, write {statement.source} at 0"
            )
        if self.amount_column not in amount.names:
            return jump
        return replace(jump, absorbed=self._absorbed(self.scope.as_written(written), statement))

    def _formula(self, source: Source, statement: Statement) -> Expr:
        formula = self.scope.formula(source, statement)
        if formula.looks_back:
            source.fail("a jump cannot hold a delayed value. To delay the jump itself, add 'after' and the lag.")
        return formula

    def _span(self, source: Source, statement: Statement, what: str) -> Expr:
        """A lag or a duration."""
        span = self._formula(source, statement)
        if set(span.names) & {*self.unknowns, "t"}:
            source.fail(f"the {what} of a jump can hold only numbers, parameters and columns.")
        if span.op == "number" and span.value < 0:
            source.fail(f"the {what} of a jump cannot be negative.")
        return span

    def _condition(self, source: Source, statement: Statement) -> Expr:
        """No fit makes a parameter equal to a value, so a name in such a test is meant to be a column."""
        test = truth(self._formula(source, statement))
        known = {*self.unknowns, *self.columns, "t"}
        for node in test.walk():
            if node.op in ("eq", "ne") and known.isdisjoint(node.names):
                name = next(name for name in node.names if name != RUN)
                hint = suggestion(name, self.columns) or " Add it to the table, or leave out this test."
                source.fail(f"there is no column '{name}'.{hint}")
        return test

    def _trigger(self, source: Source, statement: Statement) -> Expr:
        test = self._formula(source, statement)
        if not is_test(test):
            source.fail(f"'when' needs a test, as in when {source} > 0")
        changing = {*self.unknowns, "t"}
        if set(test.names).isdisjoint((*changing, *self.columns)):
            hint = next(filter(None, (suggestion(name, self.unknowns) for name in test.names)), "")
            source.fail(f"this test holds no state, input or t, so it never turns true.{hint}")
        for node in test.walk():
            if node.op in ("eq", "ne") and not changing.isdisjoint(node.names) and not is_test(node.args[0]):
                source.fail("what changes smoothly is equal to a value for no time at all. Use <= or >= in this test.")
        return test

    def _timed(self, jump: Jump, source: Source, statement: Statement) -> Jump:
        times = self._times(source, statement)
        self._timed_jumps += len(times)
        if self._timed_jumps > _MAX_JUMPS_IN_ALL:
            source.fail(
                f"with these the model has more than {_MAX_JUMPS_IN_ALL:,} jumps, which is the limit. Write so many "
                f"small doses as a rate, or as one infusion, as in {statement.left} += 100 over 24 at 0"
            )
        ((state, amount),) = jump.changes
        if len(times) == 1:
            amount = substitute(amount, {"t": times[0] + jump.lag})
        elif "t" in amount.names and any(time.names for time in times):
            statement.right.fail("an amount that depends on t can have one fitted time only. Write a jump for each.")
        return replace(jump, changes=((state, amount),), times=tuple(times))

    def _times(self, source: Source, statement: Statement) -> list[Expr]:
        times: list[Expr] = []
        parts = list(source.split(","))
        for index, part in enumerate(parts):
            if str(part) != "...":
                times.append(self._formula(part, statement))
                if set(times[-1].names) & {*self.unknowns, *self.columns, "t"}:
                    part.fail("the time of a jump can hold only numbers and parameters.")
                continue
            if not 2 <= index < len(parts) - 1:
                part.fail("'...' stands between two times and a last one, as in 0, 8, ..., 48")
            before, latest, last = (self.scope.number(parts[index + offset]) for offset in (-2, -1, 1))
            count = (last - latest) / (latest - before) if latest > before else 0.0
            if not 0 < count < _MAX_JUMPS - len(times) or abs(count - round(count)) > 1e-6:
                part.fail(f"the last time must be whole steps ahead, at most {_MAX_JUMPS:,}, as in 0, 8, ..., 48")
            times += [number(float(f"{latest + n * (latest - before):.14g}")) for n in range(1, round(count))]
        return times

    def _absorbed(self, written: Expr, statement: Statement) -> Expr:
        """The dose times its bioavailability: a product as it is `written`, less its divisors and changes of unit."""
        if written.op == "mul":
            return apply("mul", *(self._absorbed(factor, statement) for factor in written.args))
        if written.op in ("truediv", "neg"):
            numerator = written.args[0]
            if written.op == "neg" or self.amount_column not in self.scope.expanded(written.args[1]).names:
                return self._absorbed(numerator, statement)
        if written.op == "number":
            return ONE if abs(written.value) >= SMALLEST_UNIT_FACTOR else apply("abs", written)
        formula = self.scope.lowered(self.scope.expanded(written), statement)
        if written.op == "name" and written.value in self.scope.named and self.amount_column in formula.names:
            return self._absorbed(self.scope.as_written(self.scope.named[written.value].right), statement)
        return formula


def _modifiers(right: Source) -> tuple[Source, dict[str, Source]]:
    """The amount, and the text after each modifier.

    These words are not reserved. One is a modifier only where it follows a whole formula, and `if` only where no
    `else` answers it.
    """
    words: list[tuple[str, int, int]] = []
    for match in right.outside_brackets(_WORD):
        is_an_operand = bool(words) and words[-1][2] == match.start() and match[0].strip() not in _LOGIC
        if not is_an_operand:
            words.append((match[0].strip(), *match.span()))
    words = [word for word in words if word[0] in (*_MODIFIERS, "else")]
    following = [word for word, _, _ in words[1:]] + [""]
    found = [
        each
        for each, next_word in zip(words, following, strict=False)
        if each[0] != "else" and (each[0], next_word) != ("if", "else")
    ]
    ends = [*(start for _, start, _ in found), None]
    modifiers: dict[str, Source] = {}
    for (word, _, start), end in zip(found, ends[1:], strict=True):
        if word in modifiers:
            remedy = "Join the tests by 'and'." if word in ("if", "when") else "Keep one."
            right.fail(f"'{word}' is given twice. {remedy}", start - len(word))
        modifiers[word] = right.part(start, end)
    return right.part(0, ends[0]), modifiers
