"""The quick start: `python -m skicp` asks what drives fertility in the Gapminder data."""

from skicp import NonlinearICP
from skicp.datasets import load_fertility_example


def main() -> None:
    data = load_fertility_example(years=(1970, 1990, 2010))
    icp = NonlinearICP().fit(data.data, data.target, environment=data.year, groups=data.country)
    print("What drives log fertility? Gapminder data (CC BY 4.0) of 1970, 1990 and 2010.\n")
    print(icp.summary())
    print(
        "\nThis is an illustration, not a finding. The years were chosen after trying several;\n"
        "other years, such as 1960, 1980 and 2000, give no invariant set."
    )


if __name__ == "__main__":
    main()
