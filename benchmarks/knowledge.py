"""Known non-descendants: what they find, what they cost, and how they mislead."""

from functools import partial

import numpy as np
from _common import ALPHA, judge, main, mean_cells, report, seconds, seeds
from _real_data import SENSORS, tunnel

from skicp import NonlinearICP
from skicp.datasets import make_paper_study
from skicp.preprocessing import add_lags, is_lag


def cells(found, parents):
    outcome = judge(found, parents)
    return {
        "Wrong cause": outcome["error"],
        "Jaccard": outcome["jaccard"] if parents else np.nan,
        "Recall": outcome["recall"] if parents else np.nan,
    }


def study_draw(share, seed):
    draw, rng = make_paper_study(random_state=seed), np.random.default_rng(seed)
    known = [label for label in draw.non_descendants if rng.random() < share]
    icp = NonlinearICP(non_descendants=known, prune=True)
    icp.fit(draw.data, draw.target, environment=draw.environment)
    return cells(icp.causal_parents_, draw.parents) | {"All rejected": icp.model_rejected_}


def study(options):
    rows = []
    for name, share in {"None": 0, "Half": 0.5, "All": 1}.items():
        work = [(share, seed) for seed in seeds(options, 600)]
        rows.append({"Known": name, **mean_cells(study_draw, work, options.jobs)})
    report(options, "knowledge_study", rows)


LINKS = {"Linear": lambda x: x, "Nonlinear": lambda x: 1.5 * np.tanh(x) + 0.5 * np.sin(2 * x)}
# Each effect's causes, as (variable, lag, weight). The target is variable 0.
CAUSES = [
    [(0, 1, 0.4), (1, 1, 0.4), (2, 2, -0.4)],
    [(1, 1, 0.5), (3, 1, 0.3)],
    [(2, 1, 0.4), (0, 1, 0.3)],
    [(3, 1, 0.5)],
]


def autoregression(link, seed):
    values = np.random.default_rng(seed).normal(size=(1000, 4))
    for time in range(2, len(values)):
        for effect, causes in enumerate(CAUSES):
            values[time, effect] += sum(
                w * LINKS[link](values[time - lag, k]) for k, lag, w in causes
            )
    return values[100:]


def by_icp(values, prune):
    table = add_lags({f"x{k}": values[:, k] for k in range(4)}, 2)
    past = {label: column[2:] for label, column in table.items() if is_lag(label)}
    return (
        NonlinearICP(non_descendants=is_lag, prune=prune).fit(past, values[2:, 0]).causal_parents_
    )


def by_pcmci(values, level):
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    pvalues = PCMCI(DataFrame(values), ParCorr()).run_pcmci(tau_min=1, tau_max=2)["p_matrix"]
    return [f"x{k}_lag{lag}" for k in range(4) for lag in (1, 2) if pvalues[k, 0, lag] <= level]


def lag_draw(link, method, seed):
    return cells(method(autoregression(link, seed)), [f"x{k}_lag{lag}" for k, lag, _ in CAUSES[0]])


def lags(options):
    methods = {
        "skicp": partial(by_icp, prune=False),
        "skicp, prune=True": partial(by_icp, prune=True),
        "PCMCI": partial(by_pcmci, level=ALPHA),
        "PCMCI, Bonferroni": partial(by_pcmci, level=ALPHA / 8),
    }
    rows = []
    for link in LINKS:
        for name, method in methods.items():
            work = [
                (link, method, seed) for seed in seeds(options, 100 if name == "skicp" else 200)
            ]
            rows.append(
                {"System": link, "Method": name, **mean_cells(lag_draw, work, options.jobs)}
            )
    report(options, "knowledge_lags", rows)


def light_tunnel(options):
    """Every column but the sensors' readings is a setting, and so a non-descendant."""
    rows = []
    for sensor in SENSORS:
        question = tunnel(sensor, 100 if options.quick else 1000)
        settings = [label for label in question.data["X"] if label not in SENSORS]
        row = {"Sensor": sensor, "Parents": len(question.parents)}
        for name, known in {"Without": None, "With the settings": settings}.items():
            icp = question.fit(non_descendants=known, n_jobs=options.jobs)
            wrong = set(icp.causal_parents_) - set(question.parents)
            found = f"{len(icp.causal_parents_) - len(wrong)} right, {len(wrong)} wrong"
            row[name] = "all rejected" if icp.model_rejected_ else found
        rows.append(row)
    report(options, "knowledge_tunnel", rows)


def price_draw(fault, seed):
    """x causes y and is moved by the sites. z is listed as a non-descendant, and is no cause."""
    rng, site = np.random.default_rng(seed), np.arange(900) % 3
    x, z, hidden = rng.normal(size=900) + site, rng.normal(size=900), rng.normal(size=900)
    y = np.tanh(x) + 0.5 * hidden + rng.normal(size=900)
    z += {"None": 0, "A hidden common cause": hidden}.get(fault, 0.5 * y)
    if fault.endswith("moved by the sites"):
        z += 2 * (site == 1)
    plain, told = (
        NonlinearICP(non_descendants=known).fit({"x": x, "z": z}, y, environment=site)
        for known in (None, ["z"])
    )
    return {
        "z named, not listed": "z" in plain.causal_parents_,
        "z named, listed": "z" in told.causal_parents_,
        "and marked": told.to_frame().uses_non_descendants["z"],
        "All rejected": told.model_rejected_,
    }


def price(options):
    faults = [
        "None",
        "A hidden common cause",
        "z is an effect",
        "z is an effect, moved by the sites",
    ]
    rows = []
    for fault in faults:
        work = [(fault, seed) for seed in seeds(options, 300)]
        rows.append({"Fault": fault, **mean_cells(price_draw, work, options.jobs)})
    report(options, "knowledge_price", rows)


def wide(n_known, n_others, n_rows):
    """Four known causes and one other. Another of the others is a child."""
    rng, site = np.random.default_rng(0), np.arange(n_rows) % 3
    X = rng.normal(size=(n_rows, n_known + n_others))
    X[:, -1] += site
    y = np.tanh(X[:, :4]).sum(axis=1) + X[:, -1] + rng.normal(size=n_rows)
    X[:, -2] += y + (site == 1)
    return {"X": X, "y": y, "environment": site}


def cost(options):
    n_rows, n_plain = (300, 6) if options.quick else (3000, 13)
    baseline = seconds(partial(NonlinearICP().fit, **wide(0, n_plain, n_rows)))
    rows = []
    for n_known in (7,) if options.quick else (10, 20, 30, 40):
        icp = NonlinearICP(non_descendants=list(range(n_known)), prune=True)
        elapsed = seconds(partial(icp.fit, **wide(n_known, 6, n_rows)))
        rows.append(
            {
                "Known": n_known,
                "Sets": len(icp.set_pvalues_),
                "Parents found, of 5": len(icp.causal_parents_),
                "Time, over 13 plain candidates": f"{elapsed / baseline:.2f}",
            }
        )
    report(options, "knowledge_cost", rows)


if __name__ == "__main__":
    parts = {"study": study, "lags": lags, "tunnel": light_tunnel, "price": price, "cost": cost}
    main(__doc__, parts)
