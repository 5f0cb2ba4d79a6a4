import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from skicp._data.folds import assign_folds
from skicp._data.sample import Column
from skicp._data.schema import read_training_data
from skicp.regression import GAMRegressor, SplineRegressor, _design, _term
from skicp.regression._basis import _gram, fit_basis
from skicp.regression._foreign import held_out_predictions
from skicp.regression._forest import Forest
from skicp.regression._refits import Refitter
from skicp.regression._regressor import SharedSplines

both = pytest.mark.parametrize("regressor", [SplineRegressor, GAMRegressor])


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


@pytest.fixture
def product():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 4))
    y = np.sin(2 * X[:, 0]) + X[:, 0] * X[:, 2] + 0.3 * rng.normal(size=400)
    return X, y, read_training_data(X, y, None)[0]


@both
def test_awkward_columns_are_fitted(regressor):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "smooth": rng.normal(size=800),
            "heavy": rng.standard_cauchy(800),
            "few": rng.integers(3, size=800),
            "mostly_zero": rng.exponential(size=800) * (rng.random(800) < 0.2),
            "kind": rng.choice(list("abcdefg"), 800),
            "constant": 4.0,
        }
    )
    X["copy"] = X.smooth
    truth = np.sin(2 * X.smooth) + np.tanh(X.heavy) + (X.few == 1) + X.mostly_zero + (X.kind == "c")
    model = regressor().fit(X, truth + 0.3 * rng.normal(size=800))
    # Some 60 parameters on 800 rows leave an error of 0.3 * sqrt(60 / 800) = 0.08.
    assert rmse(model.predict(X), truth) < 0.12


@both
def test_constant_columns_alone_give_the_mean(regressor):
    assert_allclose(regressor().fit(np.ones((20, 2)), np.arange(20)).predict([[1, 1]]), 9.5)


@both
def test_units_do_not_change_the_fit(regressor, product):
    X, y, _ = product
    other = X * [1e-8, 1e8, -3, 1] + [0, 0, 0, 1e4]
    rescaled = regressor().fit(other, 1e-6 * y).predict(other)
    assert_allclose(1e6 * rescaled, regressor().fit(X, y).predict(X), atol=1e-3)


@both
def test_declared_codes_equal_text_and_unseen_ones_are_refused(regressor):
    rng = np.random.default_rng(0)
    codes = rng.integers(8, size=(200, 1))
    y, text = np.cos(3 * codes[:, 0]) + rng.normal(size=200), np.array(list("abcdefgh"))[codes]
    declared = regressor(categorical_features=[0]).fit(codes, y)
    assert_allclose(declared.predict(codes), regressor().fit(text, y).predict(text))
    with pytest.raises(ValueError, match="unseen category 9"):
        declared.predict([[9]])


def test_each_column_gets_its_own_smoothness():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (2000, 4))
    truth = np.sin(2 * np.pi * X[:, 0]) + X[:, 1:].sum(axis=1)
    model = SplineRegressor(interactions=False).fit(X, truth + 0.3 * rng.normal(size=2000))
    assert rmse(model.predict(X), truth) < 0.06
    # One smoothness for all would spend about 20 on each of the four columns.
    assert model.degrees_of_freedom_ < 45


def test_interactions_are_found_unless_turned_off(product):
    X, y, _ = product
    assert SplineRegressor().fit(X, y).score(X, y) > 0.9
    assert SplineRegressor(interactions=False).fit(X, y).score(X, y) < 0.7


def test_a_line_is_continued_past_the_data():
    x = np.linspace(0, 1, 100)[:, None]
    assert_allclose(
        SplineRegressor().fit(x, 3 * x[:, 0]).predict([[-5], [9]]), [-15, 27], atol=1e-5
    )


def test_the_robust_fit_resists_outliers_but_keeps_a_rare_class():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1000, 1))
    y = np.sin(2 * x[:, 0]) + 0.3 * rng.normal(size=1000) + 100 * (np.arange(1000) < 5)
    assert rmse(SplineRegressor(robust=True).fit(x, y).predict(x), np.sin(2 * x[:, 0])) < 0.08
    rare = 1.0 * (rng.random(1000) < 0.05)
    assert SplineRegressor(robust=True).fit(x, rare).predict(x).mean() == pytest.approx(rare.mean())


@pytest.mark.parametrize("joint_width", [3000, 0])
@pytest.mark.parametrize("columns", [(0,), (0, 2), (1, 2, 3)])
def test_a_shared_design_equals_a_fit_on_the_subset(product, columns, joint_width, monkeypatch):
    X, y, table = product
    alone = SplineRegressor().fit(X[:, columns], y).predict(X[:, columns])
    monkeypatch.setattr(_design, "_MAX_JOINT_WIDTH", joint_width)
    shared = SharedSplines(SplineRegressor(), table, y[None])
    assert_allclose(y - shared.residuals(columns), alone, atol=1e-8)


def test_large_sets_of_a_wide_table_share_a_design_and_fit_as_they_would_alone():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 24))
    y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(size=400)
    shared = SharedSplines(SplineRegressor(), [Column(k, x) for k, x in enumerate(X.T)], y[None])
    for columns in (tuple(range(23)), tuple(range(1, 15))):
        alone = SplineRegressor().fit(X[:, columns], y).predict(X[:, columns])
        assert_allclose(y - shared.residuals(columns), alone, atol=1e-8)


@pytest.mark.parametrize("groups", [None, np.arange(400) % 40])
def test_shortcuts_equal_dense_penalised_least_squares(product, groups):
    _, y, table = product
    path, fit = SharedSplines(SplineRegressor(), table, y[None]).fit((0, 2))
    design, smoother, y = path.design, fit.smoother, y - y.mean()
    B = design.rows(slice(None), smoother.width)

    def solve(rows):
        return np.linalg.solve(B[rows].T @ B[rows] + np.diag(smoother.penalty), B[rows].T @ y[rows])

    assert_allclose(design.project(y[None], smoother.width)[:, 0], B.T @ y, atol=1e-8)
    refitter = Refitter(design, smoother)
    assert refitter.dtype is np.float32
    assert_allclose(B @ refitter.coefficients(y[None])[:, 0], fit.fitted, atol=1e-5)
    assert_allclose(fit.fitted, B @ solve(slice(None)), atol=1e-6)
    left_out = np.arange(400) == 7 if groups is None else groups == 7
    held_out = refitter.leave_out_residuals(y - fit.fitted, groups)
    assert_allclose(held_out[left_out], (y - B @ solve(~left_out))[left_out], atol=1e-6)


def test_skipping_heavily_penalised_features_hardly_changes_the_refits(product):
    _, y, table = product
    path, fit = SharedSplines(SplineRegressor(), table, y[None]).fit((0, 2, 3))
    exact, quick = (Refitter(path.design, fit.smoother, most) for most in (np.inf, 300))
    assert quick.smoother.width < 0.8 * exact.smoother.width
    noise = np.random.default_rng(0).normal(size=(50, 400))
    spreads = [path.design.expand(r.coefficients(noise)).std(axis=0) for r in (exact, quick)]
    assert_allclose(*spreads, rtol=0.01)
    assert_allclose(exact.leverages(), quick.leverages(), atol=0.002)


def test_differencing_the_features_first_gives_the_same_answer(product):
    _, y, table = product
    splines = SharedSplines(SplineRegressor(), table, y[None])
    path, fit = splines.fit((0, 1, 2))
    coefficients = fit.coefficients * np.array([1, 2, -1])
    functions = splines.functions((0, 1, 2), path, coefficients).faded(path.design, fit.smoother)
    moved = [Column(0, table[0].values + 3 * (np.arange(400) % 2)), *table[1:]]
    expected = functions(moved) - functions(table)
    answer = functions.answer(moved, table)
    assert_allclose(answer, expected, atol=1e-9)
    assert not answer[:, ::2].any()


def test_close_columns_are_refitted_in_double_precision(product):
    X, y, table = product
    twin = Column("twin", X[:, 0] + 1e-4 * X[:, 1])
    path, fit = SharedSplines(SplineRegressor(), [table[0], twin], y[None]).fit((0, 1))
    refitter = Refitter(path.design, fit.smoother)
    assert refitter.dtype is np.float64
    assert_allclose(refitter.coefficients(path.design.responses), fit.coefficients, atol=1e-4)


@pytest.mark.parametrize(
    "regressor", [Forest(), RandomForestRegressor(50), KNeighborsRegressor(1)], ids=type
)
def test_held_out_residuals_are_no_smaller_than_the_noise(regressor):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 2)), rng.normal(size=300)
    folds = assign_folds(np.zeros(300, dtype=int), None, 5, 0)
    assert rmse(held_out_predictions(regressor, X, y, folds, 0, grouped=False), y) > 0.97 * y.std()


def test_folds_keep_groups_whole_and_share_out_strata():
    groups = np.arange(300) // 10
    folds = assign_folds(groups % 3, groups, 5, 0)
    assert pd.Series(folds).groupby(groups).nunique().max() == 1
    assert (pd.crosstab(folds, groups % 3) == 20).all(axis=None)


def test_the_lean_forest_predicts_like_scikit_learns_on_what_a_trend_leaves(product):
    X, y, _ = product
    trend = LinearRegression().fit(X[:300], y[:300]).predict(X)
    forest = RandomForestRegressor(
        min_samples_leaf=2, max_features=1, max_samples=200, random_state=0
    )
    theirs = trend[300:] + forest.fit(X[:300], (y - trend)[:300]).predict(X[300:])
    ours = Forest(random_state=0).fit(X[:300], y[:300]).predict(X[300:])
    assert np.corrcoef(ours, theirs)[0, 1] > 0.95
    assert rmse(ours, y[300:]) < 1.05 * rmse(theirs, y[300:])


def test_sparse_and_tied_products_are_those_of_the_dense_design():
    rng = np.random.default_rng(0)
    values = [rng.normal(size=900), rng.normal(size=900).round(1), 1.0 * rng.integers(3, size=900)]
    responses = rng.normal(size=(2, 900))
    splines = SharedSplines(
        SplineRegressor(), [Column(*pair) for pair in enumerate(values)], responses
    )
    design = splines.design.subset((0, 1, 2))
    assert [term.ties is None for term in design.terms] == [True, False, False]
    for width in design.level_ends:
        dense, coefficients = design.rows(slice(None), width), rng.normal(size=(width, 3))
        assert_allclose(design.expand(coefficients), (dense @ coefficients).T, atol=1e-9)
        assert_allclose(design.project(responses, width), (responses @ dense).T, atol=1e-9)
        codes = np.arange(900) % 4
        assert_allclose(design.sum_by_level(codes, 4, width), dense.T @ np.eye(4)[codes], atol=1e-9)


@pytest.mark.parametrize("levels", [None, tuple("abcde")])
def test_the_banded_gram_matrix_is_scipy_s(levels):
    values = np.random.default_rng(0).uniform(0, 5, 300)
    values = np.where(values < 0.5, np.nan, values if levels is None else np.floor(values))
    rows = fit_basis(Column("x", values, levels), 12)[1]
    assert_allclose(_gram(rows), (rows.T @ rows).toarray(), atol=1e-12)


def test_a_design_for_one_set_is_smaller_and_fits_the_same():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(2000, 3)), np.ones(2000), rng.normal(size=(2000, 2))])
    columns, y, _ = read_training_data(X, np.sin(X[:, 0] * X[:, 1]) + rng.normal(size=2000), None)
    one, every = (
        SharedSplines(SplineRegressor(), columns, y[None], is_one_set=is_one_set)
        for is_one_set in (True, False)
    )
    assert len(one.design.joint.gram) < len(every.design.joint.gram)
    assert_allclose(one.residuals(tuple(range(6))), every.residuals(tuple(range(6))), atol=1e-9)


@pytest.mark.parametrize("interactions", [False, True])
def test_sparse_sums_give_the_gram_matrix_of_the_dense_design(interactions, monkeypatch):
    rng = np.random.default_rng(0)
    skewed = np.where(rng.random(3000) < 0.1, np.nan, np.exp(2 * rng.normal(size=3000)))
    columns = [
        Column(0, rng.normal(size=3000)),
        Column(1, skewed),
        Column(2, 1.0 * rng.integers(5, size=3000), tuple("abcde")),
        Column(3, np.ones(3000)),
    ]
    terms = [_term.Term.of(column, 30, interactions) for column in columns]
    responses, designs = rng.normal(size=(2, 3000)), []
    monkeypatch.setattr(_term, "_CHUNK_VALUES", 2**14)
    for width in (1, np.inf):
        monkeypatch.setattr(_design, "_SPARSE_WIDTH", width)
        designs.append(_design.JointDesign(terms, 2 * interactions, responses))
    assert designs[0].gram == pytest.approx(designs[1].gram, abs=1e-7)
    assert designs[0].moments == pytest.approx(designs[1].moments, abs=1e-7)
