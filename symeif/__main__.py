"""`python -m symeif` derives both of the paper's examples, and checks each formula against the numeric route."""

import io
import sys

from . import derive, numeric_eif
from .examples import average_density, g_computation
from .numbers import brief
from .printing.display import TextTable


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has Greek letters
    for example in (average_density, g_computation):
        psi, model, law, at = example()
        derivation, numeric = derive(psi, model), numeric_eif(psi, model, law, at, digits=20)
        print("=" * 100, example.__doc__, "=" * 100, derivation, "", law, "", sep="\n")
        print("The EIF at " + ", ".join(f"{variable} = {value}" for variable, value in at.items()))
        row = (
            derivation.evaluate(law, at, digits=20),
            numeric.value,
            *map(brief, (numeric.error, numeric.epsilon, numeric.lam)),
        )
        print(TextTable(("symbolic", "numeric", "its error", "ε", "λ"), [row]).plain(), end="\n\n")


if __name__ == "__main__":
    main()
