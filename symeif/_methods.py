"""Gives the language's plain nodes their operators, and the methods by which SymPy prints and differentiates them."""

from sympy.printing.pretty.stringpict import prettyForm
from sympy.printing.printer import Printer

from .calculus.derivatives import partial
from .language import spelling, sympy_patches
from .language.hazards import StochasticIntegral
from .language.nodes import Printed
from .language.variables import Variable
from .printing import hazards  # noqa: F401  (registers its rules)
from .printing.display import Math
from .printing.operators import write
from .printing.text import latex_name


def _latex(node: Printed, printer: Printer, exp: str | None = None) -> str:
    return write(node, printer) + (f"^{{{exp}}}" if exp else "")


Printed._sympystr = write
Printed._latex = _latex
Printed._repr_latex_ = lambda node: f"$\\displaystyle {Math(None, node).latex()}$"
Printed._pretty = lambda node, printer: prettyForm(str(node))
Printed._eval_derivative = partial
StochasticIntegral._sympystr = write
StochasticIntegral._latex = lambda node, printer: write(node, printer)
Variable._latex = lambda variable, printer: latex_name(variable.name)
for _name, _method in spelling.METHODS.items():
    setattr(Variable, _name, _method)
    setattr(Printed, _name, _method)
sympy_patches.install()
