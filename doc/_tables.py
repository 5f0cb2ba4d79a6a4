"""Join the benchmarks' results with what each test assumes, for "Choosing a test"."""

import csv
from pathlib import Path

HERE = Path(__file__).parent
# What each family assumes, and what it serves besides discrete environments.
FAMILIES = {
    "Default": ("splines fit the target or the environment", "continuous, groups"),
    "A": ("smooth functions", "continuous"),
    "B": ("additive noise", "continuous"),
    "C": ("a good classifier", "continuous, groups"),
    "D": ("a good fit", "continuous, groups"),
    "E": ("additive noise", ""),
    "F": ("good quantiles", ""),
    "Linear": ("linear, normal", ""),
}
VARIANTS = {
    "B(i)": "``fourier``",
    "B(ii)": "``nystroem_rbf``",
    "B(iii)": "``nystroem_poly``",
    "B(iv)": "``polynomial``",
    "D(i)": "``f``",
    "D(ii)": "``wilcoxon``",
    "D(iii)": "``f``, forest",
    "D(iv)": "``wilcoxon``, forest",
    "E(i)": "``ks``",
    "E(ii)": "``levene_wilcoxon``",
    "E(iii)": "``ks``, forest",
    "E(iv)": "``levene_wilcoxon``, forest",
}


def read(name):
    with (HERE / "results" / name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write(name, rows):
    (HERE / "generated").mkdir(exist_ok=True)
    with (HERE / "generated" / name).open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def write_test_tables():
    costs = {row["Test"]: row["ms"] for row in read("test_costs.csv")}
    defaults = []
    for row in read("all_tests.csv"):
        name = row["Test"]
        if name in costs:
            assumes, serves = FAMILIES[name.partition("(")[0]]
            described = {
                "Test": name,
                "Setting": VARIANTS.get(name, ""),
                "Assumes": assumes,
                "Also serves": serves,
            }
            defaults.append({**described, **row, "ms": costs[name]})
    write("choosing.csv", defaults)
