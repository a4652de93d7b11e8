"""Any text as LaTeX that is sure to compile. A user's name is typeset, and never run as a command."""

import re
import string
import unicodedata

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_OTHER = "phi chi psi omega varepsilon vartheta varphi varrho varpi varsigma hbar ell"
_LETTERS = {word: rf"\{word} " for word in f"{_LOWER} {_UPPER} {_OTHER}".split()} | {
    "lamda": r"\lambda ",
    "Lamda": r"\Lambda ",
    "eps": r"\varepsilon ",
}
_SIGNS = {
    "ħ": r"\hbar ",
    "∘": r"\circ ",
    "∧": r"\wedge ",
    "∂": r"\partial ",
    "∇": r"\nabla ",
    "·": r"\cdot ",
    "×": r"\times ",
    "–": r"\text{--}",
    "−": "-",
    "→": r"\to ",
    "≠": r"\neq ",
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    "'": r"\prime ",
    '"': r"\prime\prime ",
    "`": r"\backprime ",
    "<": "{<}",
    ">": "{>}",
    "|": "|",
    "[": r"\lbrack ",
    "]": r"\rbrack ",
}
_ACCENTS = {
    "\u0300": "grave",
    "\u0301": "acute",
    "\u0302": "hat",
    "\u0303": "tilde",
    "\u0304": "bar",
    "\u0307": "dot",
    "\u0308": "ddot",
    "\u030c": "check",
}
_TEXT_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"'}
_DECORATED = re.compile(r"\\(tilde|hat|bar|vec|dot|mathbf|mathrm|mathcal)(?![a-zA-Z])\s*\{?(\\?[^\W_]+)\}?")
_RESERVED = "#$%&_{}"


def name_parts(name: str) -> tuple[str, str]:
    """Return a name in math mode, as its base and its subscript: `\\sigma_1`, `σ1` and `sigma1`
    all give σ and 1.
    """
    name = unicodedata.normalize("NFKC", name)
    match = re.fullmatch(r"([^_]+)_+\{?(.*?)\}?", name) or re.fullmatch(r"(\D+)(\d+)", name)
    base, index = match.groups() if match else (name, "")
    return _word(base), ",".join(_word(piece) for piece in index.split("_") if piece)


def _word(word: str) -> str:
    match = _DECORATED.fullmatch(word)
    if match:
        return rf"\{match[1]}{{{_word(match[2])}}}"
    letter = word.removeprefix("\\")
    if letter in _LETTERS:
        return _LETTERS[letter]
    characters = [_character(c) for c in _characters(word)]
    return characters[0] if len(characters) == 1 else rf"\mathrm{{{''.join(characters)}}}"


def _characters(text: str) -> list[str]:
    """Return each letter together with its accents."""
    return re.findall(r".[\u0300-\u036f]*", unicodedata.normalize("NFKD", re.sub(r"\s", " ", text)))


def _character(character: str) -> str:
    """Return one character in math mode. What pdfLaTeX has no glyph for is shown by its code point."""
    letter = character[0]
    accents = character[1:]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    word = "" if not greek else greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    if word in _LETTERS or letter in _SIGNS:
        result = _LETTERS.get(word) or _SIGNS[letter]
    elif letter in _RESERVED or letter == " ":
        result = f"\\{letter}"
    elif letter.isascii() and letter.isprintable():
        result = letter
    else:
        result = rf"\mathtt{{U{ord(letter):04X}}}"
    for accent in accents:
        result = rf"\{_ACCENTS.get(accent, 'breve')}{{{result}}}"
    return result


def prose(text: str) -> str:
    """Return text outside math mode."""
    pieces = []
    for character in _characters(text):
        if character in _RESERVED:
            pieces.append(f"\\{character}")
        elif character[0] in string.ascii_letters and character[1:] in _TEXT_ACCENTS:
            pieces.append(rf"\{_TEXT_ACCENTS[character[1:]]}{{{character[0]}}}")
        elif character.isascii() and character.isprintable() and character not in _SIGNS or character == "'":
            pieces.append(character)
        else:
            pieces.append(rf"\ensuremath{{{_character(character)}}}")
    return "".join(pieces)
