"""The quick start: `python -m skicp` asks what drives fertility in the Gapminder data."""

import warnings

from skicp import NonlinearICP
from skicp.datasets import load_fertility_example
from skicp.exceptions import ModelRejectedWarning


def main() -> None:
    data = load_fertility_example(years=range(1960, 2011, 10))
    with warnings.catch_warnings():
        # The summary says the same at more length.
        warnings.simplefilter("ignore", ModelRejectedWarning)
        icp = NonlinearICP().fit(data.data, data.target, environment=data.year, groups=data.country)
    print("What drives log fertility? Gapminder (CC BY 4.0), every tenth year from 1960 to 2010.\n")
    print(icp.summary())


if __name__ == "__main__":
    main()
