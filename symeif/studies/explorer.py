"""`explore`: sliders for the point, ε and λ, over a picture of what the secant does."""

import io
from collections.abc import Callable
from typing import Any

import sympy as sp

from ..errors import SymEIFError
from ..language.parameters import Parameter
from ..language.variables import Discrete, PointLike, Variable
from ..laws.kernels import Kernel, Smooth
from ..laws.law import Law
from ..models.model import Model
from ..numbers import brief
from ..numeric.automatic import check_differentiable
from ..printing.display import Block, Text, TextTable
from ..printing.figures import BLUE, ORANGE, VERMILION, optional
from .cells import Job
from .eif_curves import EIFCurve, places, read_along, value_of
from .grid import Scales, read_grid
from .reference_eif import eif_at

_STOPS = 100  # about how many a continuous variable's slider has


class Explorer:
    def __init__(self, job: Job, along: Any, component: int) -> None:
        self.widgets = widgets = optional("ipywidgets", "lab")
        check_differentiable(job.problem, job.point)
        self.job, self.curve = job, EIFCurve(job.problem, read_along(along, job.law, job.point), component)
        self.places = {v: places(v, job.law, including=value) for v, value in job.point.items()}
        self.sliders = {v: self._slider(v.name, self._stops(v), value) for v, value in job.point.items()}
        rows, columns = read_grid(job, Scales.of(job), None, None)
        self.epsilon = self._powers("ε", 1, round(-rows[-1].log), round(-rows[3].log))
        first = round(-columns[0].log)
        self.lam = self._powers("λ", first - 1, round(-columns[-1].log), first)
        self.table, self.picture = widgets.HTML(), widgets.Image(format="png", layout={"width": "540px"})
        controls = [*self.sliders.values(), self.epsilon, *([self.lam] if job.smooth else [])]
        for control in controls:
            control.observe(self.update, "value")
        side = widgets.VBox([*controls, self.table], layout={"width": "340px"})
        self.box = widgets.HBox([side, self.picture], layout={"flex_flow": "row wrap", "align_items": "flex-start"})
        self.update()

    def _stops(self, v: Variable) -> list[tuple[str, sp.Expr]]:
        xs = self.places[v]
        if isinstance(v, Discrete):
            values = {value_of(v, x) for x in xs}
        else:
            size = sp.Integer(10) ** sp.floor(sp.log(3 * (xs[-1] - xs[0]) / _STOPS, 10))
            values = {k * size for k in range(int(sp.ceiling(xs[0] / size)), int(sp.floor(xs[-1] / size)) + 1)}
        return [(str(x) if x.is_Integer else brief(x, 12), x) for x in sorted(values | {self.job.point[v]})]

    def _slider(self, name: str, stops: list[tuple[str, sp.Expr]], value: sp.Expr) -> Any:
        return self.widgets.SelectionSlider(options=stops, value=value, description=name, continuous_update=False)

    def _powers(self, name: str, first: int, last: int, start: int) -> Any:
        stops = [(f"1e{-k}", sp.Rational(1, 10**k)) for k in range(first, last + 1)]
        return self._slider(name, stops, sp.Rational(1, 10**start))

    def update(self, _: Any = None) -> None:
        problem, curve, epsilon, lam = self.job.problem, self.curve, self.epsilon.value, self.lam.value
        at = {v: slider.value for v, slider in self.sliders.items()}
        found: dict[str, Any] = {}
        notes: dict[str, None] = {}

        def attempt(compute: Callable[[Any], tuple[str, Any]]) -> None:
            try:
                name, value = compute(problem.point(at))
            except SymEIFError as error:
                notes[str(error)] = None
            else:
                found[name] = curve.pick(value)

        attempt(lambda point: ("secant slope", problem.numbers(problem.secants(point, lam, epsilon)(epsilon))))
        if not problem.is_function:
            attempt(lambda point: ("derivative at ε = 0", problem.numbers(problem.derivative(point, lam))))
        attempt(lambda point: eif_at(problem, curve.derivation, point))
        eif = next((value for name, value in found.items() if name.endswith("EIF")), None)
        rows = [(name, v, "" if eif is None or v is eif else brief(abs(v - eif), 2)) for name, v in found.items()]
        blocks: list[Block] = [*([TextTable(("", "value", "error"), rows)] if rows else []), *map(Text, notes)]
        self.table.value = f'<div class="jp-RenderedHTMLCommon">{"".join(block.html() for block in blocks)}</div>'
        self.picture.value = self._picture(at, float(lam), found.get("secant slope"), eif)

    def _picture(self, point: Any, lam: float, slope: Any, eif: Any) -> bytes:
        from matplotlib.figure import Figure

        figure, curve = Figure(figsize=(5.4, 3.4), layout="constrained"), self.curve
        ax, x = figure.subplots(), float(point[curve.along])
        xs = curve.likely(point, self.places[curve.along], including=x)
        curve.draw(ax, point, xs, color=BLUE, label="EIF")
        if eif is not None:
            ax.plot(x, float(eif), "o", color=BLUE, label=None if curve.derivation else "EIF")
        ax.update_datalim([(xs[0], 0), (xs[-1], 0)])
        ax.autoscale_view()
        ax.set_autoscale_on(False)
        if curve.along in self.job.smooth:
            ax.axvspan(x - lam, x + lam, color=ORANGE, alpha=0.3, label="the kernel, ±λ")
        if slope is not None:
            low, high = ax.get_ylim()
            marker, note = ("x", "") if low <= slope <= high else ("^" if slope > high else "v", ", off the scale")
            y = float(min(max(slope, low), high))
            ax.plot(x, y, marker, color=VERMILION, ms=9, mew=2, clip_on=False, label=f"secant slope{note}")
        curve.label(ax, point)
        figure.savefig(image := io.BytesIO(), format="png", dpi=150, transparent=False)
        return image.getvalue()


def explore(
    psi: Parameter,
    model: Model,
    law: Law,
    at: PointLike,
    *,
    along: Any = None,
    component: int = 0,
    digits: int = 10,
    kernel: Kernel = None,
    smooth: Smooth = None,
) -> Any:
    """A widget for Jupyter with sliders for the point, ε and λ. It needs ipywidgets.

    It shows the secant slope, the derivative at ε = 0 and the EIF, and draws the slope on the EIF's curve in the
    variable `along`.

    >>> from sympy import stats
    >>> from symeif import Continuous, Var
    >>> X = Continuous("X", 0, 1)
    >>> widget = explore(Var(X), Model(X), Law(stats.Beta(X, 3, 5)), {X: 0.6})
    >>> [slider.description for slider in widget.children[0].children[:3]]
    ['X', 'ε', 'λ']
    """
    return Explorer(Job(psi, model, law, at, kernel, smooth, digits, None), along, component).box
