"""Tables that others published, which are not part of this project, beside pandas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import betatensor as bt

pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")


def assert_same(x, frame):
    assert [a.tolist() for a in x.labels.values()] == [list(axis) for axis in frame.axes]
    assert_allclose(x.to_dense(), frame)


def test_life_expectancy(public_data):
    path = public_data / "public/healthexp.csv"
    columns = {"modes": ["Year", "Country"], "value": "Life_Expectancy"}
    expected = pd.read_csv(path).pivot(index="Year", columns="Country", values="Life_Expectancy")
    with pytest.raises(ValueError, match="set absent"):
        bt.read(path, **columns)
    x = bt.read(path, absent="missing", **columns)
    assert_same(x, expected)
    model = bt.cp(x, 1, beta=2, seed=0).reconstruct()
    assert np.sqrt(np.nanmean((model - expected.to_numpy()) ** 2)) == pytest.approx(0.49, abs=0.01)


def test_penguins(public_data):
    path = public_data / "public/penguins.csv"
    frame = pd.read_csv(path)
    expected = frame.groupby(["species", "island"]).body_mass_g.mean().unstack(fill_value=0)
    columns = {"modes": ["species", "island"], "value": "body_mass_g"}
    assert_same(bt.read(path, aggregate="mean", absent="zero", **columns), expected)
    x = bt.read(path, modes=["species", "sex"], drop_unlabelled=True)
    assert_same(x, pd.crosstab(frame.species, frame.sex))


def test_stocks(public_data):
    path = public_data / "public/stocks.csv"
    expected = pd.read_csv(path).pivot(index="date", columns="symbol", values="price")
    expected = expected.sort_index(key=lambda days: pd.to_datetime(days, format="%b %d %Y"))
    assert_same(bt.read(path, modes=["date", "symbol"], value="price", absent="missing"), expected)


def test_income_by_religion(public_data):
    path = public_data / "public/relig_income.csv"
    assert_same(bt.read(path), pd.read_csv(path, index_col=0))
