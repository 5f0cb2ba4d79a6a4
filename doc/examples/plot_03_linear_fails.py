"""
Where does linear ICP fail?
===========================

In the paper's third example the target is quadratic in its parent, but linear in its parent
and its child together. Linear ICP then calls the child a cause.
"""

from matplotlib import pyplot
from skicp import NonlinearICP
from skicp.datasets import make_paper_example
from skicp.plotting import VariablePValueDisplay

data = make_paper_example("linear_finds_child", 3000, random_state=0)
X = {"x1 (parent)": data.data[:, 0], "x2 (child)": data.data[:, 1]}

figure, axes = pyplot.subplots(2, figsize=(7, 5), layout="constrained")
tests = {"Linear ICP": "linear", "The default test": "residual_covariance"}
for ax, (name, test) in zip(axes, tests.items(), strict=True):
    icp = NonlinearICP(test=test).fit(X, data.target, environment=data.environment)
    VariablePValueDisplay.from_estimator(icp, ax=ax)
    ax.set_title(name, loc="left")
    print(name, "names", icp.causal_parents_)
