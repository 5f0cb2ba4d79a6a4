"""The paper's table of tests."""

from skicp.independence._base import IndependenceTest
from skicp.independence._environment_prediction import EnvironmentPredictionTest
from skicp.independence._kernel import KernelTest
from skicp.independence._quantile_prediction import QuantilePredictionTest
from skicp.independence._residual_distribution import ResidualDistributionTest
from skicp.independence._residual_prediction import ResidualPredictionTest
from skicp.independence._target_prediction import TargetPredictionTest


def paper_variants() -> dict[str, IndependenceTest]:
    """Return the 15 variants of the paper's simulation study, under the paper's names.

    Each has skicp's defaults, which depart from the paper's where those lose the level.

    Returns
    -------
    dict
        From ``"A"``, ``"B(i)"``, ..., ``"F"`` to a new test.

    Examples
    --------
    >>> paper_variants()["E(iii)"]
    ResidualDistributionTest(method='ks', regressor='forest')
    """
    return {
        "A": KernelTest(),
        "B(i)": ResidualPredictionTest("fourier"),
        "B(ii)": ResidualPredictionTest("nystroem_rbf"),
        "B(iii)": ResidualPredictionTest("nystroem_poly"),
        "B(iv)": ResidualPredictionTest("polynomial"),
        "C": EnvironmentPredictionTest(),
        "D(i)": TargetPredictionTest(),
        "D(ii)": TargetPredictionTest(method="wilcoxon"),
        "D(iii)": TargetPredictionTest("forest"),
        "D(iv)": TargetPredictionTest("forest", method="wilcoxon"),
        "E(i)": ResidualDistributionTest(method="ks"),
        "E(ii)": ResidualDistributionTest(),
        "E(iii)": ResidualDistributionTest("forest", method="ks"),
        "E(iv)": ResidualDistributionTest("forest"),
        "F": QuantilePredictionTest(),
    }
