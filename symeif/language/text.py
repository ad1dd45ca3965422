"""Users' names, kept as text in LaTeX."""

import re

import sympy as sp

# Characters that are active in LaTeX, HTML or Markdown, as maths that both LaTeX and MathJax typeset.
_SPECIAL = {
    **{character: "\\" + character for character in "{}#%&_$"},
    "\\": r"\backslash{}",
    "^": r"\wedge{}",
    "~": r"\sim{}",
    "<": r"{<}\,",
    ">": r"{>}",
    "`": "'",
    "\n": r"\ ",
}


def latex_text(text: str) -> str:
    """`text` upright, for maths mode."""
    runs = re.findall(r"[{}#%&_$\\^~<>`\n]|[^{}#%&_$\\^~<>`\n]+", text)
    return "{" + "".join(_SPECIAL.get(run) or rf"\text{{{run}}}" for run in runs) + "}"


def latex_name(name: str) -> str:
    """A symbol's name: L0 and theta as a mathematician writes them, anything else as text."""
    match = re.fullmatch(r"([A-Za-z]+)_?([0-9]*|(?<=_)[A-Za-z0-9]+)('*)", name)
    if match and (len(match[1]) == 1 or match[1].lower() in sp.core.alphabets.greeks):
        return sp.latex(sp.Symbol(match[1])) + match[3] + (f"_{{{match[2]}}}" if match[2] else "")
    return latex_text(name)
