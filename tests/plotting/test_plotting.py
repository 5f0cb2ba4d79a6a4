import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.datasets import make_target_scenario
from skicp.exceptions import UndecidedEffectWarning
from skicp.plotting import (
    EffectCurveDisplay,
    EffectIntervalDisplay,
    EffectTableDisplay,
    GraphDisplay,
    ResidualDisplay,
    RobustnessDisplay,
    SetPValueDisplay,
    VariablePValueDisplay,
)
from skicp.plotting._effect_table import MainPicture

matplotlib.use("agg")
# Invalid as a formula, so drawing it as one raises.
NAME = r"_cost $\frac$"


@pytest.fixture
def X(chain):
    return chain.X.rename(columns={"cause": NAME})


@pytest.fixture
def icp(chain, X):
    site = np.array([r"$\oops$", "b", "c"])[chain.site]
    yield NonlinearICP(random_state=0).fit(X, chain.y, environment=site)
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_set_pvalues(icp):
    display = SetPValueDisplay.from_estimator(icp)
    accepted, _, alpha = display.ax_.lines
    assert_allclose(
        accepted.get_ydata(), sorted(map(icp.set_pvalues_.get, icp.accepted_sets_))[::-1]
    )
    assert alpha.get_ydata()[0] == 0.05
    matrix = display.matrix_ax_.collections[0].get_array()
    assert (matrix > 0).sum(axis=1).tolist() == [4, 4, 4]
    assert (matrix[0] == 2).sum() == len(icp.accepted_sets_)


def test_variable_pvalues(icp):
    ax = pyplot.subplots()[1]
    assert VariablePValueDisplay.from_estimator(icp, ax=ax).ax_ is ax
    assert "_cost" in ax.get_yticklabels()[0].get_text()
    assert [len(line.get_xdata()) for line in ax.lines[:2]] == [1, 2]


def test_residuals(icp, chain, X):
    display = ResidualDisplay.from_estimator(icp, [NAME])
    assert_allclose([part.std() for part in display.residuals.values()], 0.5, atol=0.1)
    continuous = NonlinearICP().fit(X, chain.y, environment=np.sin(np.arange(600)))
    display = ResidualDisplay.from_estimator(continuous)
    assert list(map(len, display.residuals.values())) == [120] * 5
    assert display.ax_.get_ylabel().endswith("in fifths")


def test_effect_curve(icp, X):
    display = EffectCurveDisplay.from_estimator(icp, X[:1], NAME)
    assert display.effect.upper[display.grid == X[NAME][0]] == 0
    legend = [text.get_text() for text in display.ax_.get_legend().get_texts()]
    assert sum(text.startswith("Band of") for text in legend) == len(icp.accepted_sets_)
    assert legend[-1] == "The row's own value"
    together = EffectCurveDisplay.from_estimator(icp, X[:1], [NAME, "child"])
    assert together.effect.estimate[-1] > together.effect.estimate[0] + 2


def test_effect_intervals(icp, X):
    rows = X[:3].assign(**{NAME: [0.0, 2.0, 1.0]})
    display = EffectIntervalDisplay.from_estimator(
        icp, rows, {NAME: 1}, row_labels=["a", "b", NAME]
    )
    assert [label.get_text()[0] for label in display.ax_.get_yticklabels()] == ["b", "_", "a"]


def test_an_undecided_effect_of_a_sure_cause_is_marked(chain):
    X = chain.X[["cause"]].assign(cube=chain.X.cause**3)
    icp = NonlinearICP(always_include=list(X)).fit(X, chain.y, environment=chain.site)
    with pytest.warns(UndecidedEffectWarning, match="Keep one column"):
        curve = EffectCurveDisplay.from_estimator(icp, X, "cause", grid_resolution=3)
    with pytest.warns(UndecidedEffectWarning, match="Keep one column"):
        intervals = EffectIntervalDisplay.from_estimator(icp, X[:3], {"cause": 1.0})
    for display in (curve, intervals):
        legend = [text.get_text() for text in display.ax_.get_legend().get_texts()]
        assert [text for text in legend if "Estimate" in text] == ["Estimate (undecided)"]
    icp = NonlinearICP().fit(X[["cause"]], chain.y, environment=chain.site)
    intervals = EffectIntervalDisplay.from_estimator(icp, X[["cause"]][:3], {"cause": 1.0})
    assert intervals.ax_.get_legend() is None
    pyplot.close("all")


def test_an_unfitted_search_is_refused():
    with pytest.raises(NotFittedError):
        SetPValueDisplay.from_estimator(NonlinearICP())


def test_robustness(icp):
    bar = RobustnessDisplay.from_estimator(icp).ax_.patches[0]
    assert (bar.get_x(), bar.get_width()) == (0, icp.robustness_[0])


def test_residuals_over_time(icp, chain, X):
    days = np.datetime64("2020-01-01") + np.arange(600)
    display = ResidualDisplay.from_estimator(NonlinearICP().fit(X, chain.y, time=days), [NAME])
    points = display.ax_.lines[0]
    assert (points.get_xdata() == days).all()
    assert np.std(points.get_ydata()) == pytest.approx(0.5, abs=0.05)


def test_graph(icp):
    edges = [(NAME, "b"), ("b", "c"), ("c", "b")]
    ax = GraphDisplay(edges, [NAME, "b", "c", "alone"]).plot().ax_
    assert [text.get_position()[0] for text in ax.texts[:4]] == [0, 1, 1, 0]
    assert len(ax.texts) == 4 + len(edges)
    crowded = GraphDisplay(edges, [NAME, "b", "c", *range(11)]).plot().ax_
    assert "11 variable(s) have no edge" in crowded.get_title()
    assert "a cycle" in ax.get_title()


@pytest.mark.parametrize("kind", ["three_classes", "light_censoring"])
def test_other_targets(icp, kind):
    data = make_target_scenario(kind, 600, 1, random_state=0)
    is_class = kind == "three_classes"
    fitted = NonlinearICPClassifier() if is_class else NonlinearICPSurvival(horizon=0.5)
    fitted.fit(data.data, data.target, environment=data.environment)
    which = {"class_label": "b"} if is_class else {}
    curve = EffectCurveDisplay.from_estimator(fitted, data.data[:1], 0, **which)
    intervals = EffectIntervalDisplay.from_estimator(fitted, data.data[:3], {0: 1.0}, **which)
    assert intervals.effect.estimate.shape == (3,)
    assert 0 < np.abs(curve.effect.upper).max() <= 1
    assert sum(map(len, ResidualDisplay.from_estimator(fitted).residuals.values())) == 600


@pytest.mark.parametrize(
    ("options", "shown"), [({}, "0.5"), ({"horizon": None}, "0.5"), ({"horizon": 0.25}, "0.25")]
)
def test_a_survival_curve_names_the_horizon_in_use(icp, options, shown):
    data = make_target_scenario("light_censoring", 600, 1, random_state=0)
    fitted = NonlinearICPSurvival(horizon=0.5)
    fitted.fit(data.data, data.target, environment=data.environment)
    curve = EffectCurveDisplay.from_estimator(fitted, data.data[:1], 0, **options)
    assert curve.ax_.get_ylabel().endswith(f"surviving past {shown}")


def tick_labels(axis):
    axis.figure.canvas.draw()
    return [label.get_text() for label in axis.get_ticklabels()]


def test_residuals_by_timestamps_that_mix_midnight_and_noon(chain):
    moments = np.array(["2020-01-01T00", "2020-01-01T12", "2020-01-02T00"], dtype="datetime64[s]")
    icp = NonlinearICP().fit(chain.X, chain.y, environment=moments[chain.site])
    names = [str(name)[:13] for name in ResidualDisplay.from_estimator(icp).residuals]
    assert names == ["2020-01-01", "2020-01-01 12", "2020-01-02"]


def test_periods_are_shown_as_periods(chain):
    icp = NonlinearICP().fit(chain.X, chain.y, time=pd.period_range("1970", periods=600, freq="M"))
    assert {"1980", "2010"} <= set(tick_labels(ResidualDisplay.from_estimator(icp).ax_.xaxis))


def test_residuals_are_of_the_class_asked_for_when_the_rows_lack_another(simple):
    data = simple()
    y = np.array(list("abcd"))[np.digitize(data.y, [-0.5, 1, 2])]
    X = {"x": np.where(y == "a", np.nan, data.x)}
    icp = NonlinearICPClassifier(missing="drop").fit(X, y, environment=data.site)
    shown = ResidualDisplay.from_estimator(icp, "x", target=1).residuals
    assert_allclose(shown[0] > 0, y[(data.site == 0) & (y != "a")] == "b")
    with pytest.raises(ValueError, match="has the class 'a'"):
        ResidualDisplay.from_estimator(icp, "x", target=0)


@pytest.fixture
def subgroups():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"$t$": rng.random(600) < 0.5, "rare": np.arange(600) < 3})
    by = np.where(np.arange(600) % 2, "$old$", "young")
    return NonlinearICP(non_descendants=list(X)).fit(X, rng.normal(5 + X["$t$"])), by


@pytest.mark.filterwarnings("ignore::skicp.exceptions.UndecidedEffectWarning")
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_forest_plot_draws_each_row_under_its_step(subgroups, scale):
    icp, by = subgroups
    display = EffectTableDisplay.from_estimator(icp, by=by, scale=scale)
    ax, table = display.ax_, display.table
    display.figure_.canvas.draw()
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names[:4] == [r"\$t\$: False to True", r"\$old\$", "young", "rare: False to True"]
    ends = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(ends[..., 0], table[["lower", "upper"]][:2])
    assert (
        ends[:, 0, 1].tolist() == [1, 2]
        and f"p={table.pvalue_equal.iloc[0]:.2g}" in ax.texts[0].get_text()
    )
    assert "Undecided" in ax.get_legend().get_texts()[0].get_text()
    assert ax.get_xscale() == ("log" if scale == "ratio" else "linear")


def test_a_report_s_picture_shows_effects_where_there_are_any(subgroups, chain):
    def axis_name(icp):
        return MainPicture.from_estimator(icp, ax=Figure().add_subplot()).ax_.get_xlabel()

    assert axis_name(subgroups[0]) == "Effect on the target, with 90% band"
    nothing = NonlinearICP(alpha=0.001).fit(
        chain.X, chain.X.bystander**2 + chain.X.index % 7, environment=chain.site
    )
    assert axis_name(nothing) == "Change in the target, with 90% intervals"
    both = np.column_stack([chain.y, chain.X.bystander])
    assert "p-value" in axis_name(
        NonlinearICP().fit(chain.X[["cause"]], both, environment=chain.site)
    )
