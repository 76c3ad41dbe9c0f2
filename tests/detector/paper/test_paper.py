import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector import Detector, Settings
from tests.detector.paper.oracle import Oracle
from tests.signals import pump

paper_settings = st.builds(
    Settings.paper,
    n_q=st.integers(2, 7),
    delta=st.integers(2, 6),
    eta=st.sampled_from([0.6, 0.95]),
    epsilon=st.sampled_from([0.1, 1.0]),
    window=st.integers(1, 12),
    percentile=st.sampled_from([0.0, 5.0]),
    correlation=st.sampled_from(["cosine", "pearson"]),
)


def walk(rows, sensors, seed):
    random = np.random.default_rng(seed)
    return np.sin(random.normal(0, 0.4, (rows, sensors)).cumsum(axis=0)) * random.uniform(1, 1.5)


def assert_same_residuals(model, oracle, rows):
    found = model.score(rows).residuals
    for name, expected in oracle.residuals(rows).items():
        np.testing.assert_allclose(found[name], expected, atol=2e-5, rtol=1e-4, err_msg=name)


@pytest.mark.parametrize(("n_q", "counts"), [(20, (281, 311)), (8, (50, 56))])
def test_transition_counts_are_the_papers(data, n_q, counts):
    rows = np.loadtxt(data / "lorenz" / "df_train.csv", delimiter=",", skiprows=1, usecols=(1, 3))
    model = Detector.fit(rows, ["x1", "x3"], Settings.paper(n_q=n_q, delta=20))
    assert model.transition_counts == dict(zip(["x1", "x3"], counts, strict=True))


@given(paper_settings, st.integers(2, 4), st.integers(0, 1000))
def test_kernel_equals_plain_numpy(settings, sensors, seed):
    train = walk(200, sensors, seed)
    model = Detector.fit(train, settings=settings)
    assert_same_residuals(model, Oracle(train, settings), walk(90, sensors, seed + 1))


@given(paper_settings, st.sampled_from(["learn_normal", "learn_anomaly"]), st.integers(0, 1000))
def test_learning_steps_equal_plain_numpy(settings, step, seed):
    train, lesson = walk(200, 2, seed), walk(40, 2, seed + 1)
    oracle = Oracle(train, settings)
    getattr(oracle, step)(lesson)
    model = getattr(Detector.fit(train, settings=settings), step)(lesson)
    assert_same_residuals(model, oracle, walk(90, 2, seed + 2))


def test_first_score_comes_with_the_first_full_window():
    model = Detector.fit(pump(1000, 0), settings=Settings.paper(n_q=4, delta=7, window=30))
    scores = model.score(pump(100, 1))
    assert scores.ready.tolist() == [False] * 42 + [True] * 58
    assert not scores.score[:42].any()


def test_a_value_on_an_edge_is_in_the_lower_bin():
    rows = np.tile([0.0, 1.0, 2.0], 100)  # The median, 1, is the only edge: bins 0, 0, 1.
    model = Detector.fit(rows, settings=Settings.paper(n_q=2, delta=1, window=1))
    assert model.score([1.0, 1.0, 2.0, 2.0]).residuals["trans"][:, 0].tolist() == [0, 0, 0, 1]


def test_no_transition_spans_a_gap():
    low, high = np.linspace(0, 1, 200), np.linspace(2, 3, 200)
    settings = Settings.paper(n_q=2, delta=3, window=5)
    assert Detector.fit(np.r_[low, high], settings=settings).transition_counts == {"0": 3}
    assert Detector.fit(np.r_[low, np.nan, high], settings=settings).transition_counts == {"0": 2}


def test_zero_epsilon_stays_finite_on_a_bound_with_no_width():
    train = np.c_[pump(600, 0), np.full(600, 5.0)]
    model = Detector.fit(train, settings=Settings.paper(n_q=4, delta=2, epsilon=0, window=10))
    scores = model.score(np.c_[pump(50, 1), np.full(50, 4.0)])
    assert np.isfinite(scores.score).all()
    assert scores.residuals["bound"][-1].min() > 1


def test_the_kmeans_cap_bounds_each_set():
    def set_sizes(n_w):
        settings = Settings.paper(n_q=3, delta=4, window=10, n_w=n_w)
        return np.diff(Detector.fit(pump(1500, 0), settings=settings)._parameters.normality.starts)

    assert set_sizes(None).max() > 20
    assert set_sizes(3).tolist() == np.minimum(set_sizes(None), 3).tolist()
