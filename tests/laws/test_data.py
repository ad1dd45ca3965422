import numpy as np
import pandas as pd
import polars as pl
import pytest
import sympy as sp

from symeif import Binary, Continuous, Discrete, SymEIFError
from symeif.laws.data.frames import read_data

W, A, Y = Continuous("W"), Binary("A"), Continuous("Y", 0, 10)
TREATED = [1, 0, 0, 1]


@pytest.mark.parametrize(
    "column",
    [
        TREATED,
        np.array(TREATED, dtype=bool),
        pd.Series(TREATED, index=list("wxyz")),
        pd.Series(TREATED, index=[7, 7, 3, 3], dtype="Int8"),
        pd.Series(TREATED, dtype="Float64"),
        pd.Series(TREATED).astype("boolean"),
        pd.Series(pd.Categorical(TREATED, categories=[1, 0])),
        pd.Series(pd.Categorical(list("1001"))),
        pd.Series(pd.Categorical([True, False, False, True])),
        pd.Series(pd.Categorical(["drug", "placebo", "placebo", "drug"], ["placebo", "drug"], ordered=True)),
        pl.Series([True, False, False, True]),
        pl.Series(list("1001"), dtype=pl.Categorical),
        pl.Series(["drug", "placebo", "placebo", "drug"], dtype=pl.Enum(["placebo", "drug"])),
    ],
)
def test_every_kind_of_column_gives_the_same_numbers(column):
    frame = pl.DataFrame if isinstance(column, pl.Series) else pd.DataFrame
    for data in ({A: column}, {"A": column}, frame({"A": column})):
        assert read_data(data, [A]).values(A).tolist() == TREATED


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_one_variable_stands_for_numeric_and_categorical_covariates(frame):
    data = frame({"age": [30, 40, 50, 60], "site": ["north", "south", "west", "north"]})
    found = read_data(data, [W], {"W": ["age", "site"]})
    assert found.features[W].tolist() == [[30, 0, 0], [40, 1, 0], [50, 0, 1], [60, 0, 0]]
    with pytest.raises(SymEIFError, match="W as one number.*'age', 'site'"):
        found.values(W)


def test_unordered_labels_are_not_given_numbers():
    with pytest.raises(SymEIFError, match="column 'A'.*Say which number"):
        read_data(pd.DataFrame({"A": pd.Categorical(["drug", "placebo"])}), [A]).values(A)


def test_float32_values_mean_what_was_typed():
    dose = Discrete("dose", [0.1, 0.2])
    assert read_data({dose: np.array([0.2, 0.1], dtype="float32")}, [dose]).values(dose).tolist() == [0.2, 0.1]


@pytest.mark.parametrize(
    "data, rows",
    [
        ({"y": [1, None, 2]}, "row 1"),
        ({"y": np.array([np.nan, 1, np.nan])}, r"2 rows \(0, 2\)"),
        ({"y": np.ma.array([1, 2, 3], mask=[0, 0, 1])}, "row 2"),
        (pd.DataFrame({"y": pd.array([1, None, 2], dtype="Int64")}, index=["ann", "bo", "cy"]), "row bo"),
        (pd.DataFrame({"y": pd.Categorical(["1", None])}), "row 1"),
        (pl.DataFrame({"y": [1.0, None, float("nan")]}), r"2 rows \(1, 2\)"),
        (pl.DataFrame({"y": [True, None]}), "row 1"),
    ],
)
def test_missing_values_are_named(data, rows):
    with pytest.raises(SymEIFError, match=f"column 'y' has missing values in {rows}"):
        read_data(data, [Y], {Y: "y"})


@pytest.mark.parametrize(
    "variable, data, columns, message",
    [
        (Y, {"Y": [1, 11, -1]}, None, r"'Y' is outside the space.*2 rows \(1, 2\).*11"),
        (W, {"W": [1, np.inf]}, None, "outside the space.*row 1"),
        (A, {"A": [0, 2]}, None, "outside the space.*row 1"),
        (Discrete("N", sp.S.Naturals0), {"N": [0, 1.5]}, None, "outside the space.*row 1"),
        (Y, {"weight": [1]}, None, "no column 'Y'.*weight"),
        (Y, pd.DataFrame([[1, 2]], columns=["Y", "Y"]), None, "2 columns 'Y'"),
        (Y, {"Y": [1]}, {W: "Y"}, "the key W"),
        (Y, {"Y": [1]}, ["Y"], "columns maps variables"),
        (W, {"a": [1, 2], "b": [1]}, {W: ["a", "b"]}, "'b' has the shape"),
        (W, {"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, {W: ["a", "b"]}, "another index"),
        (W, {"W": [f"{k} kg" for k in range(30)]}, None, "looks numeric.*30 rows.*0 kg"),
        (W, {"W": [f"person {k}" for k in range(30)]}, None, "holds text with 30"),
        (W, pd.DataFrame({"W": pd.date_range("2020", periods=2)}), None, "real numbers"),
        (Y, {"Y": []}, None, "at least one row"),
        (Y, [1, 2], None, "DataFrame"),
    ],
)
def test_bad_data_are_refused(variable, data, columns, message):
    with pytest.raises(SymEIFError, match=message):
        read_data(data, [variable], columns)


@pytest.mark.parametrize("kind", [pd.array, pd.Categorical, pd.Index, pd.CategoricalIndex])
def test_pandas_arrays_in_a_dict(kind):
    assert read_data({A: kind(TREATED), Y: pd.Series([1, 2, 3, 4])}, [Y, A]).values(A).tolist() == TREATED


def test_a_frame_in_a_dict():
    found = read_data({W: pd.DataFrame({"age": [30, 40], "site": ["north", "south "]})}, [W])
    assert found.frame([W], found.features[W]).to_dict("list") == {"age": [30, 40], "site": ["north", "south"]}


@pytest.mark.parametrize("labels", [("FALSE", "TRUE"), ("no", "Yes")])
def test_words_for_true_and_false(labels):
    assert read_data({A: [labels[k] for k in TREATED]}, [A]).values(A).tolist() == TREATED


@pytest.mark.parametrize(
    "cell", [".", "NA", "", " ", "n/a", "#DIV/0!", "2,5", "1 200", "−3", "12%", "$4", "<0.5", "3O"]
)
@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_text_among_numbers_is_named(cell, frame):
    cells = [str(k % 25) for k in range(99)] + [cell]
    with pytest.raises(SymEIFError, match="column 'age' looks numeric, but has text in row 99") as caught:
        read_data(frame({"age": cells}), [W], {W: "age"})
    assert repr(cell.strip()) in str(caught.value)


@pytest.mark.parametrize(
    "cells", [["0", "1", "."], ["1,5", "2,5"], pd.Categorical([*map(str, range(25)), "NA"]), ["north", ""]]
)
def test_few_values_do_not_hide_a_broken_cell(cells):
    with pytest.raises(SymEIFError, match="the first is '(.|1,5|NA|)'"):
        read_data({W: cells}, [W])


@pytest.mark.parametrize("cells", [["1", "2", "3+"], ["<18", "18-65", ">65"], pd.Categorical(["1", "2", "none"])])
def test_codes_stay_categories(cells):
    assert read_data({W: cells}, [W]).features[W].shape == (3, 2)


def test_doubtful_labels_are_named():
    assert "'Male', 'NA', 'male'" in read_data({W: ["male", "Male", "female", "NA"]}, [W]).codings[W][0].caution
