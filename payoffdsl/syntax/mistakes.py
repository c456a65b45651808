"""Turns what the parser did not expect into a structurer's words."""

from __future__ import annotations

import re

from lark import UnexpectedCharacters, UnexpectedInput

from payoffdsl.base.errors import Collector, PayoffError, Span, did_you_mean, error

_OPENING_WORDS = {
    "top": "product currency underlyings calendar holidays roll terms table let state require on",
    "statement": "pay stop if else let require",
}
_INNER_WORDS = (
    "after from until over since at and or not if else as on days weeks months years business "
    "every continuously rolled using following preceding"
)
_WANTED = {
    "_UNTIL": "`until` and the last date",
    "AFTER": "`after` or `from` and the first date",
    "NUMBER": "a number, a date or a name",
    "ROLL_RULE": "following, modified following, preceding, modified preceding or unadjusted",
    "STRING": 'text in quotes, such as "coupon"',
    "EQUAL": "`=` and a value",
    "NAME": "a name",
    "REST": "the name of a calendar",
}
_ISSUER_CALL = re.compile(
    r"\b((issuer|holder)\s+(?!chooses)\w|callable\b|may\s+(call|redeem))|^call\b", re.I
)
ISSUER_CALL = "a right is written as the condition `issuer chooses` or `holder chooses`"
ISSUER_CALL_HINT = "write `if issuer chooses:`, and under it a `pay` and a `stop`"

# What the text looks like from just before the surprise (marked by NUL), the cause, and the fix.
_HABITS = [
    (r"\d\0,\d{3}\b", "a comma cannot group digits", "write 1000 or 1_000"),
    (r"\d\0,\d", "a comma cannot be a decimal mark", "use a point, as in 2.5%"),
    (
        r"\d \0\d{3}\b|\d\0['\u2019]\d{3}",
        "digits cannot be grouped this way",
        "write 1000 or 1_000",
    ),
    (r"\0=>", "`=>` is not a comparison", "write `>=`"),
    (r"\0=<", "`=<` is not a comparison", "write `<=`"),
    (r"<\0>", "`<>` is not a comparison", "write `!=`"),
    (r"\*\0\*", "`**` is not a power", "write `^`"),
    (r"\0&", "`&` has no meaning here", "write `and`"),
    (r"\0\|", "`|` has no meaning here", "write `or`"),
    (r"^\w+ *\0[-+*/]=", "a state is changed with a plain `=`", "write `missed = missed + 1`"),
    (r"^(let +|state +)?\w+ *\0==", "`==` compares; a value is given with `=`", "write one `=`"),
    (r"\0=", "`=` gives a value; a comparison needs `==`", "write `==`"),
    (r"\0then\b", "there is no `then`", "end the line with `:` and indent what follows"),
    (r"\0[\"']", "this text is not closed, or is not expected here", "check the quotes"),
    (r"\0[$€£¥]", "amounts are written without a currency sign", "leave the sign out"),
    (r"\0over\b", "`over` belongs inside a function", "write, say, `any(A < 60 over closes)`"),
    (r"\0(to|through)\b", "a schedule ends with `until`", "write `after A until B`"),
    (r"\0/ */", "`//` does not start a comment", "write `#`"),
]


def explain_mistake(cause: UnexpectedInput, text: str, line: Span, start: str) -> PayoffError:
    if isinstance(cause, UnexpectedCharacters):
        at = cause.pos_in_stream or 0
        expected = set(cause.allowed or ())
    else:
        token = getattr(cause, "token", None)
        at = len(text) if token is None or token.type == "$END" else token.start_pos
        expected = set(getattr(cause, "accepts", None) or getattr(cause, "expected", None) or ())
    word = match[0] if (match := re.match(r"\w+|\S", text[at:])) else ""
    span = Span(line.source, line.start + at, line.start + at + len(word))
    first = re.split(r"\W", text)[0]
    first_span = Span(line.source, line.start, line.start + len(first))

    if _ISSUER_CALL.search(re.sub(r'"[^"]*"', "", text)):
        return error(ISSUER_CALL, line, ISSUER_CALL_HINT)
    if misplaced := _misplaced(first, text, start):
        return error(misplaced[0], first_span, misplaced[1])
    for pattern, message, hint in _HABITS:
        if at and re.search(pattern, f"{text[:at]}\0{text[at:]}", re.I):
            return error(message, span, hint)
    if not word and "COLON" in expected:
        return error("this line needs a colon at its end", span, "add `:`")
    if "_ELSE" in expected and word in ("", "on", "as", ")") and at:
        return error("this `if` has no `else`", span, "write `x if condition else y`")
    wanted = next((words for name, words in _WANTED.items() if name in expected), None)
    fix = did_you_mean(word, _INNER_WORDS.split()) if word.lower() not in _INNER_WORDS else None
    fix = fix or (f"expected {wanted}" if wanted else "is an operator or a comma missing?")
    return error(f"`{word}` is not expected here" if word else "this line ends early", span, fix)


def _misplaced(first: str, text: str, start: str) -> tuple[str, str] | None:
    """What is wrong with a line's first word, if anything."""
    word = first.lower()
    assigns = re.match(r"\w+\s*[-+*/]?=", text) is not None
    if start == "term" and not assigns and word in " ".join(_OPENING_WORDS.values()).split():
        return f"`{first}` cannot stand under `terms:`", "remove the indentation before it"
    here = _OPENING_WORDS.get(start, "").split()
    if (
        not here
        or not word
        or word in here
        or word in ("underlying", "payment", "elif", "otherwise")
    ):
        return None
    if start == "top" and assigns:
        return f"`{first}` is given a value outside any section", (
            "indent it under `terms:`, or start the line with `let` or `state`"
        )
    if start == "top" and word in _OPENING_WORDS["statement"].split():
        return f"`{first}` belongs inside an `on` block", "check the indentation of this line"
    if start == "statement" and word in _OPENING_WORDS["top"].split():
        return f"`{first}` cannot stand inside a block", "remove the indentation before it"
    if assigns:
        return None
    hint = did_you_mean(first, here) or "a line here starts with one of: " + ", ".join(here)
    return f"a line cannot start with `{first}`", hint


def check_commas(text: str, line: Span, problems: Collector) -> None:
    """Catch `[1,000, 2,000]`, which parses, but as four numbers, and a decimal comma."""
    bare = re.sub(r'"[^"\n]*"|#[^\n]*', lambda hidden: " " * len(hidden[0]), text)
    for match in re.finditer(r"(?<![\w.,-])(\d+),(\d\d?)(?![\w.,-])( ?%)?", bare):
        if (
            match[3]
            or ", " in bare[max(bare.rfind(x, 0, match.start()) for x in "([") : match.start()]
        ):
            span = Span(line.source, line.start + match.start(), line.start + match.end())
            one, two = match[0].replace(",", "."), match[0].replace(",", ", ")
            hint = f"write {one} for one number, or {two} for two"
            problems.warn(f"`{match[0]}` is read as two numbers", span, hint)
    for match in re.finditer(r"(?<![\w.-])[1-9]\d{0,2},(\d{3})(?![\d_%-])", bare):
        opening = max(bare.rfind("[", 0, match.start()), bare.rfind("(", 0, match.start()))
        # The rest of this bracket, cut short so that a very long list is not read for each entry.
        group = re.split(r"[])]", bare[opening + 1 : match.end() + 2000])[0]
        span = Span(line.source, line.start + match.start(), line.start + match.end())
        whole, parts = match[0].replace(",", "_"), match[0].replace(",", ", ")
        hint = f"write {whole} for one number, or {parts} for two"
        if match[1][0] == "0" or re.search(r", +\d", group):
            problems.error(f"`{match[0]}` is ambiguous: one number or two?", span, hint)
        elif group.count(",") == 1 or bare[match.end() :].startswith("."):
            problems.warn(f"`{match[0]}` is ambiguous, and is read as two numbers", span, hint)
