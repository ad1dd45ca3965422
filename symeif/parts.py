"""Questions about an expression that visit a shared part once. SymPy's own visit it each time that it is used."""

from collections.abc import Callable, Iterator, Mapping

import sympy as sp

_PLAIN = sp.Basic.free_symbols


def parts_of(expr: sp.Basic) -> Iterator[sp.Basic]:
    """The expression and all that is in it, but not what is inside an operator's definition."""
    waiting, seen = [expr], set()
    while waiting:
        yield (part := waiting.pop())
        if part.args and id(part) not in seen:
            seen.add(id(part))
            waiting += part.args


def atoms_of(expr: sp.Basic, *kinds: type) -> set[sp.Basic]:
    return {part for part in parts_of(expr) if isinstance(part, kinds)}


def symbols_of(expr: sp.Basic) -> set[sp.Basic]:
    """The free symbols.

    >>> x, y = sp.symbols("x y")
    >>> symbols_of(sp.exp(x) + sp.Integral(y, (y, 0, 1)))
    {x}
    """
    found, waiting, seen = set(), [expr], set()
    while waiting:
        if getattr(type(part := waiting.pop()), "free_symbols", None) is not _PLAIN:
            found |= part.free_symbols
        elif id(part) not in seen:
            seen.add(id(part))
            waiting += part.args
    return found


def depth_of(expr: sp.Basic) -> int:
    """The number of its levels, found without recursion."""
    level, depth = [expr], 0
    while level:
        level, depth = list({id(inner): inner for part in level for inner in part.args}.values()), depth + 1
    return depth


def with_parts(
    expr: sp.Basic, changes: Mapping[sp.Basic, sp.Basic], rule: Callable[[sp.Basic], sp.Basic] | None = None
) -> sp.Basic:
    """`expr.xreplace(changes)`, with any `rule` applied to each other part, from the leaves up."""
    done = dict(changes)

    def visit(part: sp.Basic) -> sp.Basic:
        if part not in done:
            args = tuple(map(visit, part.args))
            rebuilt = part if args == part.args else part.func(*args)
            done[part] = rule(rebuilt) if rule else rebuilt
        return done[part]

    return visit(expr) if changes or rule else expr
