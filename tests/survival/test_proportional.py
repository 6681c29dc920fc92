"""The two-sample test of proportional hazards."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxfa
from jaxfa.survival import proportional_hazards_test
from jaxfa.survival._proportional import cramer_von_mises_tail
from tests.compiling import compilations_of_processes
from tests.survival.reference import ROUNDING, TWO_SAMPLES


def simulate(n, seed=0, shape=1.0):
    """Censored times whose hazard ratio is 2 if the first group's Weibull shape is 1."""
    rng, group = np.random.default_rng(seed), np.repeat([0, 1], n)
    failure = rng.exponential(size=2 * n)
    failure[:n] = (failure[:n] / 2) ** (1 / shape)
    censoring = rng.exponential(2, size=2 * n)
    return np.minimum(failure, censoring), failure <= censoring, group


@pytest.mark.parametrize("name", TWO_SAMPLES)
def test_reference_values(name, external_data):
    data = external_data(name)
    test = proportional_hazards_test(data["time"], data["status"], data["group"])
    found = {field: getattr(test, field) for field in TWO_SAMPLES[name]}
    assert found == pytest.approx(TWO_SAMPLES[name], abs=ROUNDING)


def test_agrees_with_a_plain_loop_under_ties():
    time, status, group = simulate(40)
    time = time.round(1)
    test = proportional_hazards_test(time, status, group)
    hazards = np.where(group == 0, test.hazard_ratio, 1)
    score = information = integral = 0
    for t in sorted(set(time[status])):
        share = hazards[(time >= t) & (group == 0)].sum() / hazards[time >= t].sum()
        failing = group[(time == t) & status]
        variance = len(failing) * share * (1 - share)
        score += ((failing == 0) - share).sum()
        information, integral = information + variance, integral + score**2 * variance
        assert test.process[t] == pytest.approx(score * test.se_log)
    assert score == pytest.approx(0)
    assert test.se_log == pytest.approx(information**-0.5)
    assert test.statistic == pytest.approx(integral / information**2)


def test_the_limit_has_its_percentiles_moments_and_far_tail():
    points = [cramer_von_mises_tail(x) for x in (0.347305, 0.461361, 0.743459)]
    assert_allclose(points, [0.1, 0.05, 0.01], atol=ROUNDING)
    assert integrate.quad(cramer_von_mises_tail, 0, np.inf)[0] == pytest.approx(1 / 6)
    square = integrate.quad(lambda x: 2 * x * cramer_von_mises_tail(x), 0, np.inf)[0]
    assert square == pytest.approx(1 / 45 + 1 / 36)
    assert cramer_von_mises_tail(0.0031) == pytest.approx(1, abs=1e-12)
    far = 100
    leading_term = 2 * np.exp(-(np.pi**2) * far / 2) / np.sqrt(np.pi**3 * far)
    assert cramer_von_mises_tail(far) / leading_term == pytest.approx(1, abs=0.1 / far)


def test_crossing_hazards_are_found():
    test = proportional_hazards_test(*simulate(200, shape=2))
    assert test.p_value < 0.001
    assert test.process.mean() < 0


@pytest.mark.slow
def test_holds_its_level():
    n_samples = 1000
    p_values = [proportional_hazards_test(*simulate(50, s)).p_value for s in range(n_samples)]
    for level in (0.01, 0.05, 0.1, 0.5):
        four_errors = 4 * np.sqrt(level * (1 - level) / n_samples)
        assert np.mean(np.less(p_values, level)) == pytest.approx(level, abs=four_errors)


@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.DataFrame, pl.Series])
def test_labels_only_turn_the_ratio_over(container):
    time, status, group = simulate(30)
    test = proportional_hazards_test(time, status, group)
    named = proportional_hazards_test(time, status, container(["ba"[code] for code in group]))
    assert named.groups == ("a", "b")
    assert named.statistic == pytest.approx(test.statistic)
    assert named.hazard_ratio == pytest.approx(1 / test.hazard_ratio)


def test_categories_set_the_order_and_the_result_pickles():
    time, status, group = simulate(30)
    labels = pd.Categorical.from_codes(group, ["treated", "control", "unused"])
    test = pickle.loads(pickle.dumps(proportional_hazards_test(time, status, labels)))
    assert test.hazard_ratio == proportional_hazards_test(time, status, group).hazard_ratio
    assert "treated / control" in test.summary()
    assert "groups=('treated', 'control')" in repr(test)


@pytest.mark.parametrize(("group", "ratio"), [("aabb", np.inf), ("bbaa", 0)])
def test_separated_groups_warn(group, ratio):
    cause = f"group '{group[-1]}' has no event while group '{group[0]}' is at risk"
    with pytest.warns(jaxfa.BoundaryWarning, match=cause):
        test = proportional_hazards_test([1, 2, 3, 4], [1, 1, 1, 1], list(group))
    assert test.hazard_ratio == ratio
    assert np.isnan([test.statistic, test.p_value, test.se_log]).all()
    assert "there is no test" in test.summary()


def test_one_event_time_gives_a_ratio_but_no_test():
    with pytest.warns(jaxfa.IdentificationWarning, match="only one event time"):
        test = proportional_hazards_test([1, 1, 1, 1], [1, 1, 1, 0], list("aabb"))
    assert test.hazard_ratio == pytest.approx(2)
    assert np.isnan(test.p_value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [1, 2, -3, 4]}, "negative time"),
        ({"time": np.ones((4, 2))}, "one value for each subject"),
        ({"status": [1, 0, 1, 0]}, "Group 'b' has no events"),
        ({"group": list("abca")}, "two groups, not 3"),
        ({"group": list("aaaa")}, "two groups, not 1"),
        ({"group": ["a", "b", np.nan, "b"]}, r"missing value \(in row 2\)"),
        ({"group": "treatment"}, "one label for each of the 4 times"),
        ({"group": pd.Series(list("abab"), [3, 2, 1, 0])}, "row labels of time and group"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"time": pd.Series([1, 2, 3, 4]), "status": [1, 1, 1, 1], "group": list("abab")}
    with pytest.raises(ValueError, match=message):
        proportional_hazards_test(**good | change)


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    script = "jaxfa.survival.proportional_hazards_test(*{})"
    scripts = [script.format([x.tolist() for x in simulate(n)]) for n in (40, 25)]
    assert compilations_of_processes(scripts, tmp_path) == [2, 0]
