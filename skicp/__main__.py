"""The quick start: a simulated table that gives an answer, and a real one that gives none."""

import argparse
import warnings

from skicp import NonlinearICP
from skicp.datasets import load_fertility_example, make_farms
from skicp.exceptions import ModelRejectedWarning


def show(question: str, icp: NonlinearICP) -> None:
    without_details = icp.summary().partition("\n\nDetails\n")[0]
    print(f"{question}\n{'=' * len(question)}\n\n{without_details}\n")


def main() -> None:
    argparse.ArgumentParser(
        prog="python -m skicp",
        description="Run two examples of skicp and print their summaries: simulated farms, which "
        "give a cause, and real fertility data, which give none. It reads and writes no files of "
        "yours. For your own table, use skicp.NonlinearICP in Python.",
    ).parse_args()
    farms = make_farms(random_state=0)
    icp = NonlinearICP().fit(farms.data, farms.target, environment=farms.farm)
    show("What drives the crop on three simulated farms?", icp)

    data = load_fertility_example(years=range(1960, 2011, 10))
    with warnings.catch_warnings():
        # The summary says the same at more length.
        warnings.simplefilter("ignore", ModelRejectedWarning)
        icp = NonlinearICP().fit(data.data, data.target, environment=data.year, groups=data.country)
    show("What drives fertility, in every tenth year of Gapminder's data (CC BY 4.0)?", icp)


if __name__ == "__main__":
    main()
