"""The default test as the manual's page "The method" states it: dense, slow, with its symbols.

It serves numeric candidates and a numeric target, with independent rows or groups, and a few
environments or a continuous one. It imports nothing from skicp.
"""

from itertools import combinations, product

import numpy as np
from scipy import stats
from scipy.interpolate import BSpline


def ranks(x):
    return (2 * stats.rankdata(x) - 1) / len(x) - 1


def without(direction, values):
    return values - direction * (direction @ values) / (direction @ direction)


def column_basis(x):
    """Return a column's orthonormal features, and their penalties at each of 24 strengths."""
    n, distinct = len(x), np.unique(x)
    u = np.linspace(0, 1, min(int(np.clip(2 * n ** (1 / 3), 4, 64)), len(distinct)))
    knots = np.quantile(distinct, 0.3 * u + 0.35 * (1 - np.cos(np.pi * u)))
    A = BSpline.design_matrix(x, np.pad(knots, 3, "edge"), 3).toarray()
    D = np.diff(np.eye(A.shape[1]), axis=0)
    fixed = np.linalg.qr(np.column_stack([np.ones(n), x]))[0]
    root = A @ np.linalg.pinv(D.T @ D, 1e-10)
    features, singular, _ = np.linalg.svd(root - fixed @ fixed.T @ root, full_matrices=False)
    tau = singular[singular**2 > 1e-11 * singular[0] ** 2][: len(distinct) - 2] ** 2
    strengths = np.geomspace(0.01 * tau[-1], 100 * tau[0], 24)
    penalties = np.column_stack([np.zeros(24), strengths[:, None] / tau])
    return np.column_stack([fixed[:, 1], features[:, : len(tau)]]), penalties


class Model:
    """A choice is a strength for each column, and the depth of the products."""

    def __init__(self, X):
        self.n, p = X.shape
        self.bases = [column_basis(x) for x in X.T]
        pairs = p * (p - 1) / 2
        self.deepest = 0
        if pairs:
            self.deepest = int(min(4, np.sqrt(self.n / 8 / pairs), max(1, np.sqrt(90 / pairs))))
        self.lightest = [
            min(np.sum(np.sum(1 / (1 + penalties), axis=1) > self.n / 4 / p), 23)
            for _, penalties in self.bases
        ]

    def design(self, strengths, depth):
        features = [b for b, _ in self.bases]
        products = [
            self.n * left[:, a] * right[:, b]
            for left, right in combinations(features, 2)
            for a, b in product(range(depth), repeat=2)
        ]
        own = [penalties[k] for (_, penalties), k in zip(self.bases, strengths, strict=True)]
        penalty = np.concatenate([[0], *own, np.zeros(len(products))])
        return np.column_stack([np.ones(self.n), *features, *products]), penalty

    def hat(self, *choice):
        """Return H, and its degrees of freedom."""
        B, penalty = self.design(*choice)
        return B @ np.linalg.solve(B.T @ B + np.diag(penalty), B.T), np.sum(1 / (1 + penalty))

    def choose(self, y):
        H, df = self.hat(self.lightest, self.deepest)
        noise = (y @ y - y @ H @ y) / (self.n - df)
        gains = [
            y @ self.hat(self.lightest, depth)[0] @ y / noise
            - 4 * len(self.design(self.lightest, depth)[1])
            for depth in range(self.deepest + 1)
        ]
        depth = int(np.argmax(gains))
        B, penalty = self.design(self.lightest, depth)
        theta = (1 + penalty) * np.linalg.solve(B.T @ B + np.diag(penalty), B.T @ y)
        strengths, start = [], 1
        for (_, penalties), lightest in zip(self.bases, self.lightest, strict=True):
            P, own = penalties[:, 1:], theta[start + 1 : start + penalties.shape[1]]
            deviance = np.sum(own**2 / noise * P / (1 + P) + np.log(1 + 1 / P), axis=1)
            strengths.append(max(np.argmin(deviance), lightest))
            start += penalties.shape[1]
        return strengths, depth

    def robust_fit(self, y):
        """Return the fitted values and the choice, by Huber's modified residuals."""
        response = y
        for _ in range(9):
            choice = self.choose(response)
            fitted = self.hat(*choice)[0] @ response
            r = y - fitted
            scale = np.sort(np.abs(r))[self.n // 2] / 0.6745
            clipped = fitted + np.clip(r, -3.5 * scale, 3.5 * scale)
            is_light = np.mean(r**4) <= 4.5 * np.mean(r**2) ** 2
            if not self.bases or is_light or np.mean((clipped - response) ** 2) <= 0.1 * scale**2:
                break
            response = clipped
        return fitted, choice


def scores_of(X, y):
    """Return the scores, their weights, H with its degrees of freedom, and R²."""
    model, y = Model(X), y - y.mean()
    fitted, choice = model.robust_fit(y)
    r = y - fitted
    z = r / (np.sort(np.abs(r))[3 * len(y) // 4] / 1.15)
    u = z / np.sqrt(5 + z**2)
    location, scale, skew, peak = (s - s.mean() for s in (u, u**2, u**3, np.log(z**2 + 0.05)))
    others = [scale, without(location, skew), peak]
    of_scale = model.choose(scale)
    H, df = model.hat(np.minimum(choice[0], of_scale[0]), max(choice[1], of_scale[1]))
    if X.size:
        others = [without(H @ scale, s) for s in others]
    slopes = [location * ranks(x) for x in X.T]
    weights = [0.38, 0.36, 0.04, 0.11, *(0.11 / len(slopes) for _ in slopes)]
    return [location, *others, *slopes], np.array(weights), H, df, 1 - r @ r / (y @ y)


def sign_flips(U, V):
    """Return the statistic and its degrees of freedom, for units U with one column a level."""
    every = np.column_stack([np.eye(len(V)), -np.ones(len(V))])
    Z = U @ every / np.sqrt(np.diag(every.T @ V @ every))
    M = Z @ Z.T - np.diag(np.sum(Z**2, axis=1))
    variance = 2 * np.trace(M @ M)
    nu = 8 / max(8 * np.trace(M @ M @ M) / variance**1.5, 0.1) ** 2
    return max(nu + M.sum() * np.sqrt(2 * nu / variance), 0), nu


def families(X, y, environment, groups=None, tolerance=0.0):
    """Return each family's statistic, degrees of freedom, noncentrality and weight."""
    n = len(y)
    if environment.dtype.kind == "f":
        C = ranks(environment)[:, None] ** [1, 2, 3]
    else:
        C = 1.0 * (environment[:, None] == np.unique(environment)[:-1])
    C, d = C - C.mean(axis=0), C.shape[1]
    scores, weights, H, df, explained = scores_of(X, y)
    R = (np.eye(n) - H) @ (np.eye(n) - H) @ C
    kappa = 1 / (1 - df / n) if X.size else 1.0
    units = np.eye(n) if groups is None else 1.0 * (np.unique(groups)[:, None] == groups)
    N, floor, rows = len(units), 0.001 * C.T @ C, []
    for s in scores:
        T, U = R.T @ s, units @ (s[:, None] * R)
        V = kappa * U.T @ U + s @ s / n * (1.5 * (d + 1) / n * R.T @ R + floor)
        Q = T @ np.linalg.solve(V, T)
        statistic, nu = -(N - 1 - d / 2) * np.log(1 - Q / N), d
        if 2 * d >= N:
            statistic, nu = sign_flips(U, V)
        b = np.linalg.solve(R.T @ R + floor, T)
        rho = np.sqrt(b @ T / (s @ s))
        gamma = b @ T / np.sqrt(b @ V @ b * Q)
        delta = max(1 - T @ np.linalg.solve(C.T @ C, T) / (b @ T), 0)
        a = 0.06 * delta**2 * max(max(explained, 0) ** 3, n / (n + 10_000))
        rows.append((statistic, nu, statistic * ((tolerance**2 + a**2) / rho**2) ** gamma))
    return *np.transpose(rows), weights


def pvalue(*data, tail=stats.ncx2.sf, **options):
    *laws, weights = families(*data, **options)
    capped = np.minimum(tail(*laws), 0.9)
    return stats.cauchy.sf(weights @ stats.cauchy.isf(capped) / weights.sum())
