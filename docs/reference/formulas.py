"""An MkDocs hook that typesets the formulas of the docstrings as MathML.

Docstrings write formulas as plain text, such as (K grad u, grad v) = (f, v) - <g_N, v>, so that
they read well in `help()`. A formula is a run of symbols, numbers, operators and paired brackets.
A symbol is one letter or the name of a Greek one, with an optional subscript. Code is left alone.
"""

import re
import unicodedata
from html import escape

from markdown import Extension
from markdown.preprocessors import Preprocessor
from mkdocs.plugins import event_priority

GREEK = "alpha|beta|gamma|delta|epsilon|eta|theta|kappa|lambda|mu|pi|rho|sigma|tau|phi|Pi|Omega"
FUNCTIONS = {"grad": "\N{NABLA}"} | {
    name: name for name in ("div", "curl", "sin", "cos", "atan", "exp", "log", "sqrt")
}
OPERATORS = {sign: sign for sign in "+=/,^"} | {
    "-": "\N{MINUS SIGN}",
    "*": "\N{DOT OPERATOR}",
    " . ": "\N{DOT OPERATOR}",
    " < ": "<",
    " > ": ">",
    "<=": "\N{LESS-THAN OR EQUAL TO}",
    ">=": "\N{GREATER-THAN OR EQUAL TO}",
}
CLOSING = {"(": ")", "[": "]", "{": "}", "<": ">", "|": "|"}
ANGLES = {"<": "\N{MATHEMATICAL LEFT ANGLE BRACKET}", ">": "\N{MATHEMATICAL RIGHT ANGLE BRACKET}"}

SYMBOL = re.compile(rf"(?![aAI]$)({GREEK}|[A-Za-z])(?:_([A-Za-z0-9]))?|H1|L2")
NUMBER = re.compile(r"\d+(\.\d+)?")
TOKEN = re.compile(
    r"""
    `+[^`]+`+ | "[^"]*" | 's\b | e\.g\. | i\.e\. # code, a string, short words
    | (?<=\d)\ x\ (?=\d) | \w+(?:[-.]\w\w+)+     # a size, a compound word
    | \d+\.\d+ | \w+ | \ [.<>]\  | [<>]= | \s+ | .
    """,
    re.VERBOSE,
)


def typeset(text, store=lambda mathml: mathml):
    """The text, with `store(mathml)` in place of each formula."""
    tokens, pieces, start = TOKEN.findall(text), [], 0
    while start < len(tokens):
        end = _formula_end(tokens, start)
        if end > start:
            pieces.append(store(f"<span><math>{_mathml(tokens[start:end])}</math></span>"))
        else:
            pieces.append(tokens[start])
        start = max(end, start + 1)
    return "".join(pieces)


def _formula_end(tokens, start):
    """Where the longest formula from `start` ends; `start` if none begins there."""
    end, expected, has_symbol = start, [], False
    sign = tokens[start] == "-" and "".join(tokens[start + 1 : start + 2]).strip()
    if tokens[start].isspace() or (tokens[start] in OPERATORS and not sign):
        return start
    for i, token in enumerate(tokens[start:], start):
        complete = True
        if expected and token == expected[-1]:
            expected.pop()
        elif token in CLOSING:
            expected.append(CLOSING[token])
        elif token.isspace() or (token in OPERATORS and (expected or token != ",")):
            complete, has_symbol = False, has_symbol or token == "^"
        elif SYMBOL.fullmatch(token) or token in FUNCTIONS:
            has_symbol = True
        elif not (NUMBER.fullmatch(token) or token == "." * len(expected) or _is_named(tokens, i)):
            break
        if complete and has_symbol and not expected:
            end = i + 1
    return end


def _is_named(tokens, i):
    """Whether a word stands for a quantity, as in (flux + source)^2 or <penalty [u], [v]>."""
    before, after = "".join(tokens[max(i - 2, 0) : i]), "".join(tokens[i + 1 : i + 3])
    follows, precedes = ("+ ", "* ", "/ ", "<"), (" +", " *", " /", "^")
    return tokens[i].isalpha() and (before.endswith(follows) or after.startswith(precedes))


def _mathml(tokens):
    """The MathML of a formula. Brackets make a row, and ^ raises what follows it."""
    rows, expected = [[]], []
    for token in tokens:
        if expected and token == expected[-1]:
            row = [*rows.pop(), _fence(expected.pop())]
            rows[-1].append(f"<mrow>{_join(row)}</mrow>")
        elif token in CLOSING:
            expected.append(CLOSING[token])
            rows.append([_fence(token)])
        elif not token.isspace():
            rows[-1].append(_element(token))
    return _join(rows[0])


def _join(row):
    """The elements side by side. An exponent may have a sign, and be a fraction: K^-1/2."""
    minus, slash, caret = map(_element, "-/^")
    done = []
    while row:
        element, *row = row
        if element == caret and done and row:
            length = 1 + (row[0] == minus)
            if row[length : length + 2] == [slash, _element("2")]:
                length += 2
            element = f"<msup>{done.pop()}<mrow>{''.join(row[:length])}</mrow></msup>"
            row = row[length:]
        done.append(element)
    return "".join(done)


def _fence(token):
    return f'<mo stretchy="false" lspace="0" rspace="0">{ANGLES.get(token, token)}</mo>'


def _element(token):
    if token in OPERATORS:
        return f"<mo>{escape(OPERATORS[token])}</mo>"
    if token in FUNCTIONS:
        gap = "0" if token == "grad" else "0.17em"
        return f'<mo lspace="0.17em" rspace="{gap}">{FUNCTIONS[token]}</mo>'
    if NUMBER.fullmatch(token):
        return f"<mn>{token}</mn>"
    if token in ("H1", "L2"):
        return f"<msup><mi>{token[0]}</mi><mn>{token[1]}</mn></msup>"
    if not (symbol := SYMBOL.fullmatch(token)):
        return f"<mi>{token}</mi>"
    letter = symbol[1]
    if len(letter) > 1:  # Unicode spells it "lamda"
        case = "CAPITAL" if letter.istitle() else "SMALL"
        letter = unicodedata.lookup(f"GREEK {case} LETTER {letter.replace('mb', 'm')}")
    name = f"<mi>{letter}</mi>"
    return f"<msub>{name}{_element(symbol[2])}</msub>" if symbol[2] else name


class Formulas(Preprocessor):
    """Runs before Markdown could take <u, v> for a tag. An indented block after :: is code."""

    def run(self, lines):
        paragraphs, is_code = [], False
        for paragraph in "\n".join(lines).split("\n\n"):
            if is_code and paragraph.startswith("    "):
                paragraphs.append(paragraph)
                continue
            is_code = paragraph.endswith("::")
            if paragraph.startswith("    "):  # displayed formulas, each on its line
                paragraph = "  \n".join(line.strip() for line in paragraph.splitlines())
            paragraphs.append(typeset(re.sub("::$", ":", paragraph), self.md.htmlStash.store))
        return "\n\n".join(paragraphs).split("\n")


class FormulaExtension(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(Formulas(md), "formulas", 22)


@event_priority(100)  # before mkdocstrings copies the list of extensions
def on_config(config):
    config.markdown_extensions.append(FormulaExtension())
