"""What a printed formula needs beyond what its derivation assumed: denominators that are not zero, and inverses."""

from collections.abc import Iterable, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from ...language.nodes import Density, Indicator, Mean, Operator, all_atoms
from ...language.phrases import Phrase, joined
from ...printing.display import Math
from ...printing.formulas import latex, plain
from ..naming.names import Names


def _formulas(sentences: Iterable[object]) -> list[sp.Basic]:
    parts = (part for item in sentences for part in (item.parts if isinstance(item, Phrase) else [item]))
    return [part for part in parts if isinstance(part, sp.Basic)]


def _is_positive(expr: sp.Expr) -> bool:
    """Whether it is positive at every law, as 1 + π is."""
    signed = {
        node: sp.Dummy(nonnegative=True)
        for node in expr.atoms(Mean, Density)
        if not node.wrt and (isinstance(node, Density) or node.integrand.is_nonnegative)
    }
    signed |= {
        node: sp.Dummy(positive=True) for node in signed if isinstance(node, Mean) and node.integrand.is_positive
    }
    signed |= {s: sp.Dummy(real=True) for s in expr.free_symbols if s.is_real is None}
    return bool(
        expr.xreplace({**signed, **dict.fromkeys(expr.atoms(Indicator), sp.Dummy(nonnegative=True))}).is_positive
    )


def _varies(expr: sp.Expr, names: Names) -> bool:
    return bool(
        expr.free_symbols - {*names.labels.values(), *names.parameters, *names.model.numbers, *names.model.constants}
    )


def _anywhere(expr: sp.Expr, names: Names) -> sp.Expr:
    """Without the arguments of its functions, where those vary."""
    return expr.xreplace({call: sp.Symbol(call.name) for call in expr.atoms(AppliedUndef) if _varies(call, names)})


def _positive(stated: Sequence[str], names: Names) -> set[sp.Expr]:
    """What the stated conditions of positivity are about, in short names."""
    parts = _formulas(sentence for sentence in stated if sentence.startswith("Positivity"))
    sides = (part.lhs if isinstance(part, sp.Gt) else part for part in parts)
    return {_anywhere(names.as_named(side), names) for side in sides if isinstance(side, sp.Expr)}


def conditions(lines: Sequence[Math], names: Names, stated: Sequence[str]) -> list[Phrase]:
    """Those of a formula and its "where" list that are not among the `stated` ones already."""
    seen, bases = _positive(stated, names), []
    for expr in _formulas(side for line in lines for side in (line.left, line.right)):
        powers = (power for power in all_atoms(expr, sp.Pow) if power.exp.is_negative)
        for base in sorted(
            (x for power in powers for x in sp.Mul.make_args(power.base)),
            key=lambda x: (len(plain(x)), -len(x.free_symbols), str(x)),
        ):
            meaning = names.canonical(names.expand(base))
            if meaning.has(Operator, AppliedUndef, *names.model.numbers) and not _is_positive(meaning):
                bases += [base] * (_anywhere(base, names) not in seen)
                seen.add(_anywhere(base, names))
    found = []
    if bases:
        relations = (sp.Ne(base, 0, evaluate=False) for base in bases)
        listed = joined(((plain(relation), latex(relation)) for relation in relations), " and ")
        where = ", wherever the formula divides" * any(_varies(base, names) for base in bases)
        found.append(Phrase(f"Nonzero denominator{'s' * (len(bases) > 1)}: ", listed, f"{where}."))
    return found + names.matrices.names.conditions
