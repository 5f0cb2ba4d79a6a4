"""The default test as the manual's page "The method" states it: dense, slow, with its symbols.

It serves numeric candidates and a numeric target, with independent rows or groups, and a few
environments or a continuous one. It imports nothing from skicp.
"""

from itertools import combinations, product

import numpy as np
from numpy.polynomial.chebyshev import chebvander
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
    """A choice is a strength for each column, and the set of products that are kept."""

    def __init__(self, X):
        self.n, p = X.shape
        self.bases = [column_basis(x) for x in X.T]
        self.n_pairs, self.deepest = p * (p - 1) // 2, 0
        if self.n_pairs:
            limits = np.sqrt(self.n / 8 / self.n_pairs), max(1, np.sqrt(90 / self.n_pairs))
            self.deepest = int(min(4, *limits))
        self.lightest = [
            min(np.sum(np.sum(1 / (1 + penalties), axis=1) > self.n / 4 / p), 23)
            for _, penalties in self.bases
        ]

    def products(self, depth):
        pairs = combinations(range(len(self.bases)), 2)
        return {(*pair, a, b) for pair in pairs for a, b in product(range(depth), repeat=2)}

    def design(self, strengths, kept):
        features = [b for b, _ in self.bases]
        products = [self.n * features[j][:, a] * features[k][:, b] for j, k, a, b in sorted(kept)]
        own = [penalties[k] for (_, penalties), k in zip(self.bases, strengths, strict=True)]
        penalty = np.concatenate([[0], *own, np.zeros(len(products))])
        return np.column_stack([np.ones(self.n), *features, *products]), penalty

    def hat(self, strengths, kept, curves=None):
        """Return H, and the degrees of freedom of its splines."""
        B, penalty = self.design(strengths, kept)
        df = np.sum(1 / (1 + penalty))
        if curves is not None:
            B = np.column_stack([B, curves])
            penalty = np.append(penalty, np.full(curves.shape[1], 1e-6 * self.n))
        return B @ np.linalg.solve(B.T @ B + np.diag(penalty), B.T), df

    def choose(self, y):
        everything = self.products(self.deepest)
        H, df = self.hat(self.lightest, everything)
        noise = y @ (y - H @ y) / (self.n - df)

        def gain(kept):
            return y @ self.hat(self.lightest, kept)[0] @ y / noise

        depths = map(self.products, range(self.deepest + 1))
        common = max(depths, key=lambda kept: gain(kept) - 4 * len(kept))
        others, base = everything - common, gain(common)
        cost = 4 + 2 * np.log(max(len(others), self.n_pairs, 1))
        lone = {one for one in others if gain(common | {one}) - base > cost}
        B, penalty = self.design(self.lightest, common)
        theta = (1 + penalty) * np.linalg.solve(B.T @ B + np.diag(penalty), B.T @ y)
        signal, strengths, start = theta**2 / noise, [], 1
        for (_, penalties), lightest in zip(self.bases, self.lightest, strict=True):
            P, own = penalties[:, 1:], signal[start + 1 : start + penalties.shape[1]]
            deviance = np.sum(own * P / (1 + P) + np.log(1 + 1 / P), axis=1)
            strengths.append(max(np.argmin(deviance), lightest))
            start += penalties.shape[1]
        return strengths, common | lone

    def joined(self, choice, y):
        """Return the choice that is as flexible as a given one, and as a response needs."""
        strengths, kept = self.choose(y)
        return np.minimum(choice[0], strengths), choice[1] | kept

    def linear_hat(self):
        B = np.column_stack([np.ones(self.n), *(features[:, 0] for features, _ in self.bases)])
        return B @ np.linalg.solve(B.T @ B + 1e-6 * np.diag(np.sum(B**2, axis=0) + 1), B.T)

    def robust_fit(self, y):
        """Return the last response of Huber's modified residuals, and its choice."""
        response = y
        for rounds_left in range(8, -1, -1):
            choice = self.choose(response)
            fitted = self.hat(*choice)[0] @ response
            r = y - fitted
            scale = np.sort(np.abs(r))[self.n // 2] / 0.6745
            clipped = fitted + np.clip(r, -3.5 * scale, 3.5 * scale)
            is_light = np.mean(r**4) <= 4.5 * np.mean(r**2) ** 2
            is_settled = np.mean((clipped - response) ** 2) <= 0.1 * scale**2
            if not self.bases or is_light or is_settled or not rounds_left:
                break
            response = clipped
        return response, choice


def regression_on(F, values):
    return F @ np.linalg.solve(F.T @ F + 1e-6 * len(F) * np.eye(F.shape[1]), F.T @ values)


def index_curves(indices):
    """Return a constant, and Chebyshev's polynomials of each squeezed index."""
    n, curves = len(indices[0]), [np.ones((len(indices[0]), 1))]
    degree = max(int(min(1.2 * n**0.25, 20, n / 8 / max(len(indices), 4))), 1)
    for index in indices:
        low, high = np.sort(index)[[n // 10, -1 - n // 10]]
        t = index - (low + high) / 2
        half_width = max((high - low) / 2, 0.1 * np.sqrt(np.mean(t**2)))
        curves.append(chebvander(t / np.hypot(t, 1.5 * half_width), degree)[:, 1:])
    return np.hstack(curves)


def scores_of(X, y, model, response, choice, curves=None):
    """Return the scores as columns, the choice for the codes, kappa and R²."""
    r = y - model.hat(*choice, curves)[0] @ response
    z = r / (np.sort(np.abs(r))[3 * len(y) // 4] / 1.15)
    u = z / np.sqrt(5 + z**2)
    location, scale, skew, peak = (s - s.mean() for s in (u, u**2, u**3, np.log(z**2 + 0.05)))
    S = np.column_stack([location, scale, without(location, skew), peak])
    if curves is not None:
        S -= regression_on(curves, S)
    choice, kappa = model.joined(choice, S[:, 1]), 1.0
    if X.size:
        H, df = model.hat(*choice)
        spread = H @ S[:, 1]
        S[:, 1:] = np.column_stack([without(spread, s) for s in S.T[1:]])
        kappa = 1 / (1 - (df + (0 if curves is None else curves.shape[1] - 1)) / len(y))
    S = np.column_stack([S, *(S[:, 0] * ranks(x) for x in X.T)])
    return S, choice, kappa, 1 - r @ r / (y @ y)


def misfit(S, R, C, fitted):
    """Return the largest correlation, its bias, and the misfit of the scores. C is orthonormal."""
    n, quartics = len(S), [np.ones(len(S))]
    for index in fitted, (C - R) @ np.linalg.eigh(R.T @ R)[1][:, 0]:
        z = stats.zscore(index)
        quartics += [(z / np.sqrt(4 + z**2)) ** power for power in (1, 2, 3, 4)]
    curved = regression_on(np.column_stack(quartics), S)
    precision, squares = np.linalg.inv(R.T @ R + 0.001 * C.T @ C), np.sum(S**2, axis=0)
    rho, bias = (
        np.sqrt(np.max(np.diag(A.T @ R @ precision @ R.T @ A) / squares)) for A in (S, curved)
    )
    shares = np.sum(S * curved, axis=0) / squares - (9 + 3 * np.sqrt(18)) / n
    return rho, bias, np.sqrt(np.maximum(shares, 0))


def leading_fits(H, C, most, least=0.0):
    values, directions = np.linalg.eigh(C.T @ H @ C)
    return list((H @ C @ directions[:, ::-1]).T[: np.clip(np.sum(values > least), 1, most)])


def scores_and_codes(X, y, C, is_continuous):
    """Return the scores, R, kappa, R², and the misfit that the check has shown."""
    model, y, n = Model(X), y - y.mean(), len(y)
    response, of_mean = model.robust_fit(y)
    S, choice, kappa, explained = scores_of(X, y, model, response, of_mean)
    M = np.eye(n) - model.hat(*choice)[0]
    if not X.size:
        return S, C, kappa, explained, 0.0, 0.0
    orthonormal, fitted = np.linalg.qr(C)[0], model.hat(*of_mean)[0] @ response
    rho, bias, mu = misfit(S, M @ M @ orthonormal, orthonormal, fitted)
    error = 1 / np.sqrt(n)
    matters = bias > 0.6 * error and rho - min(3.5 * bias, bias + 0.125) < 4 * error
    if n >= 64 and matters and (is_continuous or mu[0] > 0):
        L = model.linear_hat()
        indices = [fitted, L @ response]
        S, choice, kappa, explained = scores_of(
            X, y, model, response, of_mean, index_curves(indices)
        )
        by_chance = (np.sqrt(X.shape[1] + 1) + np.sqrt(C.shape[1])) ** 2 / n
        indices += leading_fits(L, orthonormal, 1 if is_continuous else 3, 2 * by_chance)
        indices += leading_fits(model.hat(*choice)[0], orthonormal, 1)
        M = np.eye(n) - model.hat(*choice, index_curves(indices))[0]
    return S, M @ M @ C, kappa, explained, bias, mu.max()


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
    is_continuous = environment.dtype.kind == "f"
    S, R, kappa, explained, bias, mu = scores_and_codes(X, y, C, is_continuous)
    weights = np.array([0.38, 0.36, 0.04, 0.11, *(0.11 / X.shape[1] for _ in X.T)])
    explained = max(explained, 0)
    shown = mu + bias * max(np.sqrt(explained / (1 - explained)), 1 if is_continuous else 3.5)
    units = np.eye(n) if groups is None else 1.0 * (np.unique(groups)[:, None] == groups)
    N, floor, rows = len(units), 0.001 * C.T @ C, []
    for s in S.T:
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
        a = 0.06 * delta**2 * max(explained**3, n / (n + 10_000))
        if is_continuous or delta <= 0.95:
            a = min(a, shown)
        rows.append((statistic, nu, statistic * ((tolerance**2 + a**2) / rho**2) ** gamma))
    return *np.transpose(rows), weights


def pvalue(*data, tail=stats.ncx2.sf, **options):
    *laws, weights = families(*data, **options)
    capped = np.minimum(tail(*laws), 0.9)
    return stats.cauchy.sf(weights @ stats.cauchy.isf(capped) / weights.sum())
