"""Tables before and after a fault in one known variable, or in one known service."""

from typing import Any, NamedTuple

import numpy as np
from _common import FIRST_SEED, reference
from _hard_cases import public

TABLES = [
    ("modeldata", "concrete"),
    ("MASS", "Boston"),
    ("ISLR", "College"),
    ("openintro", "bdims"),
    ("dslabs", "brca"),
    ("modeldata", "cells"),
]
FAULTS = [
    lambda x, rng: 2.54 * x,
    lambda x, rng: x + 0.3 * x.std(),
    lambda x, rng: rng.permutation(x),
    lambda x, rng: np.where(rng.random(len(x)) < 0.3, np.median(x), x),
    lambda x, rng: rng.normal(x, 0.5 * x.std()),
]


class Case(NamedTuple):
    """`units` has what each column belongs to: itself, or its service."""

    before: np.ndarray
    after: np.ndarray
    units: list
    faulty: Any


def injected_faults():
    """Put each fault three times into a column of a random half of each table."""
    rng, cases = np.random.default_rng(FIRST_SEED), []
    for source in TABLES:
        numbers = public(*source).drop(columns="rownames").select_dtypes("number").dropna()
        for fault in FAULTS * 3:
            before, after = np.array_split(rng.permutation(numbers.to_numpy(float))[:1000], 2)
            column = rng.choice(np.flatnonzero(numbers.nunique() > 10))
            after[:, column] = fault(after[:, column], rng)
            cases.append(Case(before, after, list(range(numbers.shape[1])), column))
    return cases


def service_faults():
    data = np.load(reference("data/services.npz"))

    def case(key, unit):
        units = [unit(name) for name in data[f"{key}/columns"]]
        return Case(
            data[f"{key}/before"], data[f"{key}/after"], units, unit(data[f"{key}/faulty"][0])
        )

    def cases(system, unit=str):
        count = sum(key.startswith(f"{system}/") and key.endswith("/faulty") for key in data)
        return [case(f"{system}/{k}", unit) for k in range(count)]

    systems = {
        "Sock shop, by service": cases("sock_shop", lambda column: column.split("_")[0]),
        "Pet shop, low traffic": cases("pet_shop"),
        "Pet shop, high traffic": cases("pet_shop_high"),
    }
    return {name: found for name, found in systems.items() if found}
