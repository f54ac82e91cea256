"""A user's text in ASCII LaTeX that needs no package."""

import re
import unicodedata

_SPECIAL = {character: "\\" + character for character in "{}$&%#_"} | {
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
}
_LETTERS = {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "æ": r"\ae{}"}
_PUNCTUATION = {"\u2013": "--", "\u2014": "---", "\u2212": "-", "\u2018": "`", "\u2019": "'"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_RELATIONS = {"≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "→": "to"}
_SIGNS = _RELATIONS | {"±": "pm", "×": "times", "·": "cdot", "∞": "infty", "∂": "partial"}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}
# The other Greek capitals look like Latin ones, and have no command.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
# A formula has no bare character that would end a cell or a line of a table.
_FORMULA = re.compile(r"\$((?:\\[^\\]|[^\\$%&#])+)\$")


def as_latex(text: str) -> str:
    """Keep what stands between two dollars as a formula, and spell all else as text.

    A character for which plain LaTeX has no command appears as its code, such as ``[U+4E2D]``.
    """
    parts = _FORMULA.split(" ".join(unicodedata.normalize("NFC", text).split()))
    return "".join(_formula(p) if k % 2 else _text(p) for k, p in enumerate(parts))


def _formula(formula: str) -> str:
    depth = 0
    for character in re.sub(r"\\.", "", formula):
        depth += (character == "{") - (character == "}")
        if depth < 0:
            break
    if depth:
        return _text(f"${formula}$")
    spelled = (c if c.isascii() else _symbol(c) or rf"\mbox{{{_text(c)}}}" for c in formula)
    return f"${''.join(spelled)}$"


def _symbol(character: str) -> str | None:
    """Return the character in the notation of formulas, if it belongs there."""
    plain = unicodedata.normalize("NFKC", character)
    if script := _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0]):
        return f"{{}}{script}{{{_formula(plain)[1:-1]}}}"
    if len(plain) == 1 and plain in _GREEK:
        name = unicodedata.name(plain).split()[-1].lower().replace("lamda", "lambda")
        return f"\\{name.capitalize() if plain.isupper() else name} "
    return f"\\{_SIGNS[plain]} " if plain in _SIGNS else r"{}^\circ " if plain == "°" else None


def _text(text: str) -> str:
    return "".join(map(_character, text))


def _character(character: str) -> str:
    if spelled := (_SPECIAL | _LETTERS | _PUNCTUATION).get(character):
        return spelled
    if character.isascii() and character.isprintable():
        return character
    if symbol := _symbol(character):
        return f"${symbol.strip()}$"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"[U+{ord(character):04X}]"
