"""Reads one column of data as numbers or as categories, and refuses text that is neither."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import SymEIFError
from ...integration.arithmetic.arrays import Array
from ...language.variables import Discrete, Variable, is_binary

_BLANK = {"", ".", "-", "?"}
_MISSING = _BLANK | {"..", "--", "—", "–", "*", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing"}
_FORMATTED = re.compile(r"[(']?[$€£]?\s*[-+−]?[$€£]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[%$€£)-]?")  # 1,5 or $1 200
_MEASURED = re.compile(r"[<>≤≥~=\s]*[-+−]?\d[\d.,]*\s*[^\d\s]*(\s[^\d]*)?")  # <0.5 or 12 kg
_TRUTHS = ("false", "true"), ("no", "yes")
_FEW = 10  # labels that look like numbers, beyond which they are a measurement and not codes


@dataclass
class RowLabels:
    """How many rows there are, and the labels that the user knows them by."""

    size: int = 0
    index: Any = None

    def rows(self, chosen: Array) -> str:
        """Names some rows, given as a mask or as positions."""
        places = np.flatnonzero(chosen.reshape(len(chosen), -1).any(axis=1)) if chosen.dtype == bool else chosen
        shown = ", ".join(str(k if self.index is None else self.index[k]) for k in places[:8])
        return f"row {shown}" if len(places) == 1 else f"{len(places)} rows ({shown}{', ...' * (len(places) > 8)})"

    def cells(self, column: Any, name: str) -> Array:
        """The cells of a column, which must have these rows and no gaps."""
        try:
            raw = column.to_numpy() if hasattr(column, "to_numpy") else np.asarray(column)
        except ValueError:
            raise SymEIFError(f"The column {name!r} has rows of different lengths.") from None
        if raw.ndim not in (1, 2) or not raw.size or len(raw) != (self.size or len(raw)):
            raise SymEIFError(
                f"The column {name!r} has the shape {raw.shape}. It needs one entry for each "
                + (f"of the {self.size} rows." if self.size else "row, and at least one row.")
            )
        self.size = len(raw)
        if hasattr(index := getattr(column, "index", None), "equals"):
            if self.index is not None and not self.index.equals(index):
                raise SymEIFError(f"The column {name!r} has another index than the rest. Put them in one DataFrame.")
            self.index = index
        if hasattr(column, "isna"):
            missing = np.asarray(column.isna())
        elif raw.dtype == object:
            missing = np.frompyfunc(lambda x: x is None or str(x) in ("nan", "<NA>", "NaT"), 1, 1)(raw).astype(bool)
        else:
            missing = (raw != raw) | (column.mask if np.ma.isMaskedArray(column) else False)
        if missing.any():
            raise SymEIFError(
                f"The column {name!r} has missing values in {self.rows(missing)}. Nothing is dropped for you: drop or "
                "impute those rows, or model the missingness with an indicator variable and fill them with any value."
            )
        return raw[:, 0] if raw.ndim == 2 and raw.shape[1] == 1 else raw


@dataclass(frozen=True)
class Coding:
    """How a column becomes `width` features: as they are, or as indicators of all its `labels` but the first.

    `declared` tells a categorical type from plain text. `note` says what was assumed, and `caution` what looks wrong.
    """

    name: str
    width: int = 1
    labels: Array | None = None
    declared: bool = False
    note: str = ""
    caution: str = ""


def indicators(values: Array, levels: Array) -> Array:
    """One column for each level but the first, which keeps a linear fit at full rank."""
    return (values[:, None] == levels[min(1, len(levels) - 1) :]).astype(float)


def outside_space(variable: Variable, numbers: Array) -> Array:
    """Which of these numbers the variable cannot take."""
    outside = ~np.isfinite(numbers) | (numbers < float(variable.space.inf)) | (numbers > float(variable.space.sup))
    if isinstance(variable, Discrete):
        values = variable.values
        outside |= ~np.isin(numbers, np.array(values, dtype=float)) if values else numbers != np.round(numbers)
    return outside


def read_column(column: Any, name: str, variable: Variable, rows: RowLabels) -> tuple[Array | None, Array, Coding]:
    """A column as one number a row if it can be, its features, and their coding."""
    raw, dtype = rows.cells(column, name), getattr(column, "dtype", None)
    if raw.dtype.kind not in "biufOUS":
        raise SymEIFError(f"The column {name!r} has the type {raw.dtype}. Convert it to real numbers.")
    declared = str(dtype).lower().startswith(("categor", "enum"))
    try:
        numbers = (raw.astype(str) if raw.dtype == np.float32 and _fractional(variable) else raw).astype(float)
    except (TypeError, ValueError):
        text = np.char.strip(raw.astype(str))
        _refuse_broken_numbers(text, name, declared, rows)
        return _categories(text, dtype, name, variable, declared)
    if (outside := outside_space(variable, numbers)).any():
        raise SymEIFError(
            f"The column {name!r} is outside the space of {variable}, {variable.space}, in {rows.rows(outside)}; the "
            f"first value is {numbers[outside][0]:g}. Recode the column, or declare the variable with the values that "
            "it takes."
        )
    if numbers.ndim == 2:
        return None, numbers, Coding(name, numbers.shape[1])
    if not declared:
        return numbers, numbers[:, None], Coding(name)
    levels, first = np.unique(numbers, return_index=True)
    features = indicators(numbers, levels)
    return numbers, features, Coding(name, features.shape[1], raw[first], declared)


def _fractional(variable: Variable) -> bool:
    """Whether its values must be matched as typed, as 0.1 in float32 must."""
    return isinstance(variable, Discrete) and not all(value.is_integer for value in variable.values or ())


def _is_number(label: str) -> bool:
    try:
        return bool(np.isfinite(float(label)))
    except ValueError:
        return False


def _refuse_broken_numbers(text: Array, name: str, declared: bool, rows: RowLabels) -> None:
    """Numbers that some cells turn into text would be read as categories, which hides them from a learner."""
    labels = set(np.unique(text).tolist())
    plain = set(filter(_is_number, labels))
    missing = {label for label in labels if label.lower() in _MISSING or label.startswith("#") and label[-1] in "!?"}
    numeric = plain | set(filter(_FORMATTED.fullmatch, labels))
    measured = numeric | set(filter(_MEASURED.fullmatch, labels))
    if declared:
        broken = len(numeric) > 2 * _FEW and labels == numeric | missing
    else:
        broken = bool(numeric) and labels == numeric | missing or len(measured) > max(_FEW, len(labels) / 2)
    if broken:
        bad = ~np.isin(text, list(plain))
        cell = str(text[bad][0])
        remedy = (
            "Drop or impute those rows: nothing is dropped for you."
            if cell in missing
            else "Correct them, or read the file with its own decimal and thousands marks, as in "
            "pandas.read_csv(..., decimal=',')."
        )
        raise SymEIFError(
            f"The column {name!r} looks numeric, but has text in {rows.rows(bad)}; the first is {cell!r}. {remedy}"
            + " If the cells are categories, give the column a categorical type." * (not declared)
        )
    if not declared and (blank := np.isin(text, list(_BLANK))).any():
        raise SymEIFError(
            f"The column {name!r} has missing values in {rows.rows(blank)}; the first is {str(text[blank][0])!r}. Drop "
            "or impute those rows, or give them a label of their own."
        )


def _order(labels: list[str], dtype: Any, variable: Variable) -> list[str] | None:
    """The labels that stand for a variable's values, if there is no doubt about them."""
    values = variable.values if isinstance(variable, Discrete) else None
    ordered = getattr(dtype, "ordered", False) or str(dtype).startswith("Enum")
    if ordered and values and len(values) == len(dtype.categories):
        return [str(label).strip() for label in dtype.categories]
    for pair in _TRUTHS if is_binary(variable) else ():
        if sorted(label.lower() for label in labels) == list(pair):
            return sorted(labels, key=str.lower)
    return None


def _letters(label: str) -> str:
    """A label without its case, accents, spaces and full stops."""
    return re.sub(r"[\s\u0300-\u036f]|\.$", "", unicodedata.normalize("NFKD", label).casefold())


def _categories(
    text: Array, dtype: Any, name: str, variable: Variable, declared: bool
) -> tuple[Array | None, Array, Coding]:
    labels, counts = np.unique(text, return_counts=True)
    if text.ndim > 1 or len(labels) > max(20, len(text) / 2):
        raise SymEIFError(
            f"The column {name!r} holds text with {len(labels)} different values, such as {str(labels[-1])!r}. Convert "
            "it to numbers, or to fewer categories."
        )
    rarest = f"; the rarest, {str(labels[counts.argmin()])!r}, is in {counts.min()} of the rows"
    numbers, note, caution = None, f"The column {name!r} is read as {len(labels)} categories{rarest}.", ""
    if order := _order(labels.tolist(), dtype, variable):
        numbers = np.select([text == label for label in order], list(map(float, variable.values)))
        meanings = ", ".join(f"{label!r} is {variable} = {value}" for label, value in zip(order, variable.values))
        labels, note = np.array([label for label in order if label in labels]), f"In the column {name!r}, {meanings}."
    elif not declared:
        spellings = Counter(map(_letters, labels.tolist()))
        if odd := [x for x in labels.tolist() if spellings[_letters(x)] > 1 or x.lower() in _MISSING - {"none"}]:
            caution = (
                f"The column {name!r} has the label{'s' * (len(odd) > 1)} {', '.join(map(repr, odd[:6]))}, which may "
                "be missing values or other spellings. Each label is read as a category of its own."
            )
    features = indicators(text, labels)
    return numbers, features, Coding(name, features.shape[1], labels, declared, note, caution)
