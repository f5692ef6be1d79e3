"""An axis is any kind of array, of any type of number, and its sweep can be saved."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas
import pytest
import xarray
from runs import START, second_order
from scipy import sparse

from nashloop.blocks import Gain

ROWS = [[1, 0, 0], [0, 2, 0]]


class Convertible:
    """An array that offers nothing but its conversion."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values)


def saved(result, folder):
    result.to_csv(folder / "sweep.csv")
    assert len(pandas.read_csv(folder / "sweep.csv")) == result.outcome.size
    result.save(folder / "sweep.nc")
    return xarray.load_dataset(folder / "sweep.nc")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("key", ["temperature", "z.gamma"])
@pytest.mark.parametrize(
    "values",
    [
        *(
            np.array([1, 2], kind)
            for kind in ("f2", "f4", "g", "i1", "u1", "u8", ">f4", ">i4", "O")
        ),
        pandas.Series([1, 2], index=[5, 6], dtype="Float64"),
        pandas.Categorical([1, 2]),
        xarray.DataArray([1, 2]),
        list(xarray.DataArray([1, 2])),
        Convertible([1, 2]),
        [Fraction(1), Decimal(2)],
    ],
)
def test_numbers_of_any_type_are_the_same_axis(key, values, tmp_path):
    data = saved(second_order().sweep({key: values}, 1, START), tmp_path)
    assert data[key].values.tolist() == [1, 2]
    assert np.array_equal(data["final_x"], second_order().sweep({key: [1, 2]}, 1, START).final["x"])


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "kind",
    [
        pandas.DataFrame,
        xarray.DataArray,
        np.asmatrix,
        np.rec.fromrecords,
        sparse.csr_array,
        Convertible,
        lambda rows: memoryview(np.array(rows)),
        lambda rows: np.array(rows, object),
        lambda rows: list(map(pandas.Series, rows)),
    ],
)
def test_a_table_gives_its_rows(kind, tmp_path):
    data = saved(second_order().sweep({"z.initial": kind(ROWS)}, 1), tmp_path)
    assert data["z.initial"].values.tolist() == ["[1, 0, 0]", "[0, 2, 0]"]
    for row, final in zip(ROWS, data["final_x"], strict=True):
        assert np.array_equal(final, second_order().simulate(1, {"z": row})["x"][-1])


@pytest.mark.parametrize(
    "axes",
    [
        {"temperature": np.ma.array([1, 2], mask=[0, 1])},
        {"temperature": pandas.array([1, None])},
        {"temperature": [1, 10**400]},
        {"z.initial": list(np.ma.masked_equal(ROWS, 2))},
    ],
)
def test_a_missing_value_fails_its_own_point(axes, tmp_path):
    data = saved(second_order().sweep(axes, 1, START, outcomes=False), tmp_path)
    assert data["outcome"].values.tolist() == ["not judged", "failed"]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([1, 2**40], [1, 2**40]),
        ([-(2**63), 2**62 + 1], ["-9223372036854775808", "4611686018427387905"]),
        (["石", "\udce9"], ["石", r"\udce9"]),
        (np.array([0, 1], "M8[D]"), ["1970-01-01", "1970-01-02"]),
    ],
)
def test_labels_are_saved_whole(labels, expected, tmp_path):
    result = second_order().sweep({"temperature": dict.fromkeys(labels, 1)}, 1)
    assert saved(result, tmp_path)["temperature"].values.tolist() == expected


@pytest.mark.parametrize(
    "names", [["final_x", "path_x", "channel_x"], ["outcome", "outcome_", "t"], ["ε", "u03b5"]]
)
def test_an_axis_may_have_any_name(names, tmp_path):
    loop = second_order()
    for name in names:
        loop.connect(loop["x"], loop.add(name, Gain(1)))
    result = loop.sweep({name: [Gain(1), Gain(2)] for name in names}, 1, START, t_eval=[0, 1])
    data, expected = saved(result, tmp_path), result.to_xarray()
    assert len(data) == len(expected) == 2 + 2 * len(result.final)
    assert len(data.coords) == len(names) + 1


@pytest.mark.parametrize("kind", ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8"])
def test_the_largest_integer_of_any_type_is_saved_with_every_digit(kind, tmp_path):
    values = [1, np.iinfo(kind).max]
    data = saved(second_order().sweep({"temperature": np.array(values, kind)}, 1), tmp_path)
    assert [int(value) for value in data["temperature"].values] == values
