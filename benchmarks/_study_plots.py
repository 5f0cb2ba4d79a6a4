"""The paper's figures, with bars of one standard error."""

import numpy as np
from _common import ALPHA
from matplotlib.figure import Figure

FACTORS = {
    "n_samples": "Rows",
    "nonlinearity": "Function",
    "target": "Target",
    "interventions": "Nodes intervened on",
    "multiplicative": "Causes multiply",
    "strength": "Spread of an intervention",
    "meanshift": "Mean of an intervention",
    "shift": "Interventions shift, not set",
    "df": "Degrees of freedom of the noise",
}
COLORS = dict(
    zip("ABCDEF", ["#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#D55E00", "#6A3D9A"], strict=True)
)


def style(method):
    if method == "Default":
        return {"color": "#0072B2", "marker": "*", "ms": 14}
    family, _, variant = method.partition("(")
    if family in COLORS:
        return {
            "color": COLORS[family],
            "marker": "os^D"[["", "ii)", "iii)", "iv)", "i)"].index(variant) % 4],
        }
    markers = {"CAM": "P", "PC(i)": "<", "PC(ii)": ">", "Linear ICP": "v", "LiNGAM": "X"}
    return {"color": "#555555", "marker": markers.get(method, "."), "ms": 8}


def scatter(ax, outcomes, key, styles):
    for k, (value, part) in enumerate(outcomes.groupby(key, sort=key != "method")):
        # Methods share draws, so a draw is the independent unit.
        draws = part.groupby("draw")[["error", "jaccard"]].mean()
        means, errors = draws.mean(), draws.std(ddof=0) / np.sqrt(len(draws))
        ax.errorbar(
            *means,
            xerr=errors.error,
            yerr=errors.jaccard,
            ls="",
            elinewidth=0.6,
            label=str(value),
            **styles(value, k),
        )
    ax.axvline(ALPHA, color="black", ls=":")


def error_axis(ax):
    ax.set_xscale("symlog", linthresh=ALPHA)
    ax.set_xticks([0, 0.025, 0.05, 0.2, 0.5], ["0", "0.025", "0.05", "0.2", "0.5"])
    ax.set_xlim(-0.003, 1)


def numbered(outcomes):
    return outcomes.assign(draw=outcomes.groupby("method").cumcount())


def plot_methods(table):
    """Drawn from the table of results, whose cells are a mean ± its error."""
    errors, jaccards, rejected = (
        table.set_index("Method")[column].dropna().str.split(" ± ", expand=True).astype(float)
        for column in ("Family-wise error", "Jaccard", "True set rejected")
    )
    figure = Figure((11, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    for method in table.Method:
        (x, xerr), (y, yerr) = errors.loc[method], jaccards.loc[method]
        left.errorbar(x, y, yerr, xerr, ls="", elinewidth=0.6, label=method, **style(method))
    error_axis(left)
    left.set(xlabel="Family-wise error (logarithmic past 0.05)", ylabel="Jaccard similarity")
    figure.legend(*left.get_legend_handles_labels(), loc="outside left center", fontsize=8)
    colors = [style(method)["color"] for method in rejected.index]
    right.barh(rejected.index, rejected[0], xerr=rejected[1], color=colors)
    right.set(xlabel="True set rejected", ylim=(len(rejected) - 0.5, -0.5))
    for ax in (left, right):
        ax.axvline(ALPHA, color="black", ls=":")
    return figure


def plot_targets(outcomes):
    figure, outcomes = Figure((11, 7), layout="constrained"), numbered(outcomes)
    for ax, target in zip(figure.subplots(2, 2).ravel(), (2, 3, 4, 6), strict=True):
        scatter(ax, outcomes[outcomes.target == target], "method", lambda name, _: style(name))
        error_axis(ax)
        ax.set_title(f"Target {target}")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside left center", fontsize=8
    )
    figure.supxlabel("Family-wise error (logarithmic past 0.05)")
    figure.axes[0].set_ylabel("Jaccard similarity")
    figure.axes[2].set_ylabel("Jaccard similarity")
    return figure


def plot_factors(draws):
    """The mean Jaccard similarity of one test, for each value of each of the study's factors."""
    figure = Figure((10, 7), layout="constrained")
    axes = figure.subplots(3, 3, sharey=True).ravel()
    for ax, (factor, name) in zip(axes, FACTORS.items(), strict=True):
        by_value = draws.groupby(factor).jaccard
        means = by_value.mean()
        ax.bar(means.index.astype(str), means, yerr=by_value.sem(), color="#0072B2", width=0.6)
        ax.set_xlabel(name)
        ax.tick_params(axis="x", labelsize=8)
        ax.spines[["top", "right"]].set_visible(False)
    figure.supylabel("Jaccard similarity, with one standard error")
    return figure
