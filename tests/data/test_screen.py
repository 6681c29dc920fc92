"""The screen of a batch, against the checks of one table at a time."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxfa
from jaxfa._data import read_batch, read_sample
from jaxfa._data.codes import find_codes, may_hold_codes
from jaxfa._data.dataset import plain_centre_and_scale
from jaxfa._data.screen import screen
from jaxfa.core import centre_and_scale

N, P = 60, 6
KINDS = {
    "continuous": lambda x: x,
    "rounded": lambda x: (3 * x + 20).round(1),
    "ratings": lambda x: np.clip(np.round(x + 3), 1, 5),
    "whole": lambda x: np.round(15 * x + 100),
    "counts": lambda x: np.round(np.exp(x / 2 + 2)),
    "binary": lambda x: 1.0 * (x > 0),
    "skewed": np.exp,
}


def sound(seed, kind="continuous"):
    rng = np.random.default_rng(seed)
    return KINDS[kind](rng.normal(size=(N, 1)) + rng.normal(size=(N, P)))


def put(table, where, values):
    table = table.copy()
    table[where] = values
    return table


FAULTS = {
    "constant": lambda x: put(x, np.s_[:, 2], 0.1),
    "nearly constant": lambda x: put(x, np.s_[:, 2], 1 + np.finfo(float).eps * (x[:, 2] > x[0, 2])),
    "infinite": lambda x: put(x, (4, 1), np.inf),
    "empty": lambda x: put(x, np.s_[:, 3], np.nan),
    "duplicate": lambda x: put(x, np.s_[:, 4], 1 - 2 * x[:, 0]),
    "sum": lambda x: put(x, np.s_[:, 5], x[:, :3].sum(1)),
    "rounded mean": lambda x: put(x, np.s_[:, 5], x[:, :3].mean(1).round(2)),
    "identifier": lambda x: put(x, np.s_[:, 0], np.arange(N)),
    "totals": lambda x: put(x, -1, x[:-1].sum(0)),
    "nines": lambda x: put(x, np.s_[:4, 1], 9999),
    "negative code": lambda x: put(x, np.s_[:3, :2], -99),
    "recurring": lambda x: put(x, np.s_[:5, 3], 12345.678),
}


def said(read, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            read(*arguments, **keywords)
        except (TypeError, ValueError) as error:
            return [repr(error)]
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_member_is_named_as_it_would_be_alone(fault):
    tables = np.stack([sound(0), sound(1), FAULTS[fault](sound(2)), sound(3)])
    alone = said(read_sample, tables[2], label="data set 2")
    assert alone
    assert said(read_batch, tables) == alone
    frames = [pd.DataFrame(table, columns=list("abcdef")) for table in tables]
    assert said(read_batch, frames) == said(read_sample, frames[2], label="data set 2")


@pytest.mark.parametrize("kind", KINDS)
def test_no_table_is_cleared_that_the_checks_would_speak_of(kind):
    rng, base = np.random.default_rng(0), sound(0, kind)
    tables = [fault(base) for fault in FAULTS.values()]
    for seed in range(40):  # Near the limits of the checks.
        table, code = sound(seed, kind), rng.choice([-1, -9, 0, 7, 9, 12.5, 77, 99, 200])
        tables.append(put(table, np.s_[: rng.integers(5), : rng.integers(1, 4)], code))
    cleared = screen(np.array(tables))[2]
    assert cleared.any()
    assert [said(read_sample, tables[at]) for at in np.flatnonzero(cleared)] == [[]] * cleared.sum()


@pytest.mark.parametrize("kind", ["continuous", "rounded", "ratings", "binary"])
def test_sound_tables_are_cleared(kind):
    assert screen(np.array([sound(seed, kind) for seed in range(20)]))[2].all()


@pytest.mark.parametrize("kind", KINDS)
def test_codes_are_found_only_where_the_screen_allows_for_them(kind):
    rng, found = np.random.default_rng(1), 0
    for seed in range(40):
        table = sound(seed, kind)[:, :2]
        gap = np.ptp(table) * rng.choice([0.1, 0.4, 3])
        codes = [-1, -9, 0, 9, 99, table.max() + gap, np.round(table.max() + gap)]
        table[: rng.integers(1, 12), : rng.integers(1, 3)] = rng.choice(codes)
        if find_codes(table, np.ones(N, bool)):
            found += 1
            assert may_hold_codes(np.sort(table.T)).any()
    assert found > 3


def test_what_is_wrong_with_a_container_is_still_said():
    frame = pd.DataFrame(sound(0, "ratings"), columns=list("abcdef"))
    unordered = frame.astype({"c": "category"})
    assert "'c' of data set 1 is categorical" in said(read_batch, [frame, unordered])[0]
    assert "data set 1 lacks 'f'" in said(read_batch, [frame, frame.iloc[:, :5]])[0]
    untitled = frame.rename(columns={"e": "Unnamed: 4", "f": "Unnamed: 5"})
    assert "The same goes for data set 1" in said(read_batch, [untitled, untitled])[0]
    masked = np.ma.masked_greater(sound(1), 3)
    values = read_batch([sound(0), masked])[1].table.values
    np.testing.assert_array_equal(values, masked.filled(np.nan))


def test_members_are_those_that_are_read_alone_and_are_copies():
    tables = [sound(0), sound(1)[:40], sound(2, "whole").astype(int), put(sound(3), (0, 0), np.nan)]
    tables += [sound(4)[:7], sound(5).astype("float32"), put(sound(6), (0, 0), 1e9), sound(7) + 1e8]
    singles = [read_sample(table.copy()) for table in tables]
    batch = read_batch(tables)
    for table in tables:
        table[:] = 0
    assert sorted(batch.others) == [3, 4]
    assert batch.fewest_rows == 7
    for sample, single in zip(batch, singles, strict=True):
        np.testing.assert_array_equal(sample.table.values, single.table.values)
        assert sample.table.index.equals(single.table.index)
        np.testing.assert_allclose(sample.units.scale, single.units.scale, rtol=1e-7)
        np.testing.assert_allclose(sample.units.centre, single.units.centre, rtol=1e-12)


def test_plain_units_are_the_general_ones():
    rng = np.random.default_rng(0)
    columns = [*rng.standard_t(1.5, (40, N)), *rng.normal(size=(20, N)), np.arange(N) < 2, [3] * N]
    columns = np.array(columns, float)
    expected = centre_and_scale(columns.T, np.ones(N))
    np.testing.assert_allclose(plain_centre_and_scale(columns), expected, rtol=1e-12)


def test_a_short_member_limits_the_factors():
    with pytest.raises(ValueError, match="needs at least 4 rows, but there are 3"):
        jaxfa.fit_many([sound(0), sound(1), sound(2)[:3]], 2)


def test_a_large_table_has_its_codes_sought_beside_the_other_checks():
    table = np.random.default_rng(0).normal(size=(30, 9000))
    table[:4, 7], table[:, 1] = 9999, table[:, 0]
    duplicated, codes = said(read_sample, table)
    assert "duplicated, up to scale and shift: 'x1' and 'x2'" in duplicated
    assert "9999 lies apart from the other values, in 'x8'" in codes
    assert "wholly missing: 'x3'" in said(read_sample, put(table, np.s_[:, 2], np.nan))[0]
