"""The default test as the manual's page "The method" states it: dense, slow, with its symbols.

It serves numeric candidates and a numeric target, with independent rows or groups, and a few
environments or a continuous one. It imports nothing from skicp. The second look is handed its three
learners, which have tests of their own against scikit-learn.
"""

from itertools import combinations, product

import numpy as np
from scipy import optimize, stats
from scipy.interpolate import BSpline


def ranks(x):
    return (2 * stats.rankdata(x) - 1) / len(x) - 1


def without(direction, values):
    return values - direction * (direction @ values) / (direction @ direction)


def column_basis(x):
    """Return a column's orthonormal features, and their penalties at each of 24 strengths."""
    n, distinct = len(x), np.unique(x)
    u = np.linspace(
        0, 1, min(int(np.clip(min(2 * n ** (1 / 3), 4 * n**0.2), 4, 64)), len(distinct))
    )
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

    def hat(self, strengths, kept):
        """Return H, and the degrees of freedom of its splines."""
        B, penalty = self.design(strengths, kept)
        df = np.sum(1 / (1 + penalty))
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


def scores_of(X, y):
    """Return the scores as columns, (I - H)², kappa, and the smoothed response with its fit."""
    model, y = Model(X), y - y.mean()
    response, choice = model.robust_fit(y)
    fitted = model.hat(*choice)[0] @ response
    r = y - fitted
    z = r / (np.sort(np.abs(r))[3 * len(y) // 4] / 1.15)
    u = z / np.sqrt(5 + z**2)
    location, scale, skew, peak = (s - s.mean() for s in (u, u**2, u**3, np.log(z**2 + 0.05)))
    S = np.column_stack([location, scale, without(location, skew), peak])
    H, df = model.hat(*model.joined(choice, scale))
    if X.size:
        spread = H @ scale
        S[:, 1:] = np.column_stack([without(spread, s) for s in S.T[1:]])
    S = np.column_stack([S, *(location * ranks(x) for x in X.T)])
    M = np.eye(len(y)) - H
    return S, M @ M, 1 / (1 - df / len(y)) if X.size else 1.0, response, fitted


def pulled_in(A):
    return stats.zscore(np.arcsinh(stats.zscore(A) / 2))


def less_fit(values, predictions, free=()):
    """Least squares with a constant, in which only the `free` slopes may be negative."""
    P = np.column_stack([*predictions, *free, np.ones(len(values))])
    least = np.where(np.arange(P.shape[1]) < len(predictions), 0, -np.inf)
    return values - P @ optimize.lsq_linear(P, values, (least, np.inf), method="bvls").x


def bin_means(x, values, folds):
    bins = np.floor(len(x) // 10 * (1 + ranks(x)) / 2)
    others = (bins[:, None] == bins) & (folds[:, None] != folds)
    return others @ values / np.maximum(others.sum(axis=1), 1)


def cosine(a, b):
    return a @ b / np.sqrt((a @ a) * (b @ b))


def learned(X, sides, fits, parts, importance, folds, learners):
    """Return the rest and the change, less what is learned of them, and the rows as points."""
    points = pulled_in(np.column_stack([X, fits]))
    metric = learners.learned_metric(points, np.array([sum(parts), parts[1]]), importance)
    smooth = learners.kernel_ridge(points, parts, folds, importance, metric)
    left = np.array([less_fit(part, [own]) for part, own in zip(parts, smooth, strict=True)])
    guides = pulled_in(sides)
    means = learners.leaf_means(pulled_in(X), guides, np.vstack([left, parts, fits.T]), folds)
    sums = [guide - less_fit(guide, [], X.T) for guide in guides.T]
    predictions, courses = [means[:2], means[2:4]], fits.T - means[4:]
    for x in (*X.T, *sums):
        sloped = [[z * bin_means(x, z * part, folds) for part in left] for z in pulled_in(X).T]
        best = max(sloped, key=lambda pair: sum(map(cosine, pair, left)))
        predictions += [[bin_means(x, part, folds) for part in left], best]
    for k in (0, 1):
        left[k] = less_fit(left[k], [pair[k] for pair in predictions], [smooth[k], *courses])
    return left, points


def standing_share(X, s, code, M2, target, fitted, statistic, nu, slack, odds, groups, learners):
    """Return K, for the strongest score and the combination of the codes along which it differs."""
    R = M2 @ code
    change = R * (s @ R) / (R @ R)
    rest, importance = M2 @ (s - change), np.abs(s * change)
    rows, units = np.argsort(importance), np.arange(len(s)) if groups is None else groups
    places = np.argsort(np.argsort(np.bincount(units, importance)))[units]
    folds = np.random.default_rng(0).permutation(places.max() + 1)[places] % 10
    sides, fits = np.column_stack([target, code]), np.column_stack([fitted, code - R])
    parts = np.array([rest, change])[:, rows]
    inputs = X[rows], sides[rows], fits[rows], parts, importance[rows], folds[rows]
    new, points = learned(*inputs, learners)
    radii = np.sum(points**2, axis=1)
    new_rest, new_change = new * (radii <= np.quantile(radii, 0.98))

    signal, left = (
        max(statistic - nu + 1, 1e-200),
        min(new_change @ new_change / (change @ change), 1),
    )
    fall = (rest @ change - new_rest @ new_change) / (new_change @ new_change) * statistic / signal
    error = np.sqrt((1.1 - left) / (left * signal))
    edges = min(left / (0.2 * min(max(odds / 20, len(s) / 50_000), 1)), 1)
    return max(1 - max(fall - slack * error, 0) / max(1 - left, 0.2), 0) * edges


def sign_flips(U, V):
    """Return the statistic and its degrees of freedom, for units U with one column a level."""
    every = np.column_stack([np.eye(len(V)), -np.ones(len(V))])
    Z = U @ every / np.sqrt(np.diag(every.T @ V @ every))
    M = Z @ Z.T - np.diag(np.sum(Z**2, axis=1))
    variance = 2 * np.trace(M @ M)
    nu = 8 / max(8 * np.trace(M @ M @ M) / variance**1.5, 0.1) ** 2
    return max(nu + M.sum() * np.sqrt(2 * nu / variance), 0), nu


def families(X, y, environment, groups=None, tolerance=0.0, learners=None):
    """Return each family's statistic, degrees of freedom, noncentrality and weight.

    With `learners`, the statistics are those that stand after the second look.
    """
    n = len(y)
    if environment.dtype.kind == "f":
        C = ranks(environment)[:, None] ** [1, 2, 3]
    else:
        C = 1.0 * (environment[:, None] == np.unique(environment)[:-1])
    C, d = C - C.mean(axis=0), C.shape[1]
    S, M2, kappa, target, fitted = scores_of(X, y)
    R, weights = M2 @ C, np.array([0.38, 0.36, 0.04, 0.11, *(0.11 / X.shape[1] for _ in X.T)])
    units = np.eye(n) if groups is None else 1.0 * (np.unique(groups)[:, None] == groups)
    N, floor, rows, codes = len(units), 0.001 * C.T @ C, [], []
    for s in S.T:
        T, U = R.T @ s, units @ (s[:, None] * R)
        V = kappa * U.T @ U + s @ s / n * (1.5 * (d + 1) / n * R.T @ R + floor)
        Q = T @ np.linalg.solve(V, T)
        statistic, nu = -(N - 1 - d / 2) * np.log(1 - Q / N), d
        if 2 * d >= N:
            statistic, nu = sign_flips(U, V)
        b = np.linalg.solve(R.T @ R + floor, T)
        rho, gamma = np.sqrt(b @ T / (s @ s)), b @ T / np.sqrt(b @ V @ b * Q)
        rows.append((statistic, nu, statistic * (tolerance**2 / rho**2) ** gamma))
        codes.append(C @ b)
    statistics, nu, noncentrality = np.transpose(rows)

    if learners and X.size and combined(stats.chi2.sf(statistics, nu), weights) <= 0.25:
        k = np.argmax(np.sqrt(nu) * (np.cbrt(statistics / nu) - 1))
        strongest = S[:, k], codes[k], M2, target, fitted, statistics[k], nu[k]
        slack, r = 0.75 if environment.dtype.kind == "f" else 1.5, y - y.mean() - fitted
        K = standing_share(X, *strongest, slack, n * y.var() / (r @ r) - 1, groups, learners)
        statistics = statistics - (1 - K**2) * np.maximum(statistics - nu + 1, 0)
    return statistics, nu, noncentrality, weights


def combined(pvalues, weights):
    return stats.cauchy.sf(weights @ stats.cauchy.isf(np.minimum(pvalues, 0.9)) / weights.sum())
