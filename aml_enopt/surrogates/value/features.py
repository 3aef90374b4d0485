"""The linear and quadratic functions that the trend is built from, with their prior variances."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import legendre

from aml_enopt.arrays import Array
from aml_enopt.surrogates.value.variances import Factor, Variance
from aml_enopt.surrogates.value.tune import T

OVERALL = Factor("overall", np.inf)
CURVATURE = Factor("curvature", 6.0)
_SLOPE = Factor("slope", 6.0)


def _channel(index: int) -> Factor:
    return Factor(("channel", index), T("chan", 1.0))


def _count(*factors: Factor) -> dict[Factor, float]:
    return {factor: float(factors.count(factor)) for factor in factors}


def quadrature_weights(times: Array) -> Array:
    gaps = np.diff(times)
    return (np.append(gaps, 0) + np.append(0, gaps)) / 2


def lag(times: Array, rate: float) -> Array:
    """The matrix that takes q to y, where y′ + rate y = (1 + rate) q and y(0) = 0."""
    matrix = np.zeros((times.size, times.size))
    for step, gap in enumerate(np.diff(times)):
        half = rate * gap / 2
        matrix[step + 1] = matrix[step] * (1 - half) / (1 + half)
        matrix[step + 1, step : step + 2] += (1 + rate) * gap / 2 / (1 + half)
    return matrix


class TimeFeatures:
    def __init__(self, times: Array, channels: int) -> None:
        times = (times - times[0]) / (times[-1] - times[0])
        m = times.size
        weights = quadrature_weights(times)
        distance = np.sqrt(3) * np.abs(times[:, None] - times) / 0.4
        root = np.sqrt(weights)
        spectrum, modes = np.linalg.eigh(root[:, None] * (1 + distance) * np.exp(-distance) * root)
        spectrum = np.maximum(spectrum / spectrum[-1], 1e-14)
        modes = root[:, None] * modes
        ends = np.eye(m)[:, [0, -1]] * weights[:, None]
        self.slopes = np.kron(np.eye(channels), np.hstack([modes, ends]))
        rough = Factor("roughness", 1.0)
        slope_variances = []
        for a in range(channels):
            for k, e in enumerate(spectrum):
                band = Factor(("band", int(np.log2(m - k))), T("band", 1.0))
                slope_variances.append(Variance(e ** T("decay", 0.8), _count(OVERALL, _SLOPE, _channel(a), band) | {rough: -np.log(e) / 5}))
            for end in range(2):
                slope_variances.append(Variance(1e-2, _count(OVERALL, _SLOPE, _channel(a), Factor(("end", end), 4.0))))
        self.smooth = np.kron(np.eye(channels), (modes * spectrum ** T("wdecay", 0.5)) @ modes.T) / channels

        count = int(min(T("poles", 5), max(2, np.log2(m))))
        rates = np.geomspace(T("slow", 1.0), T("fast", 2.0) * (m - 1), count)
        mean = (np.eye(m) + np.eye(m, k=-1)) / 2
        mean[0] = 0
        self.filters = np.array([*(lag(times, rate) for rate in rates), np.eye(m), mean])
        degree = int(T("degree", 3))
        self.profiles = np.vstack([weights * legendre.legvander(2 * times - 1, degree).T * np.sqrt(2 * np.arange(degree + 1) + 1)[:, None], np.eye(m)[-1], np.append(0, np.diff(times))])
        final, gaps = degree + 1, degree + 2
        L = count + 2
        self.channels = channels
        pole = [Factor(("pole", min(l, count)), T("pole", 1.5)) for l in range(L)]
        size = [T("fall", 0.4) ** l for l in range(count)] + [T("fall", 0.4) ** count] * 2
        rows, variances = [], []
        K = T("curv", 10.0)

        def add(entries, guess, *factors):
            rows.append(entries)
            variances.append(Variance(K * guess, _count(OVERALL, CURVATURE, *factors)))

        across = Factor("across", 2.0)
        for l in range(L):
            p = gaps if l == L - 1 else 0
            add([(p, a * L + l, a * L + l) for a in range(channels)], size[l] ** 2, pole[l], pole[l], Factor(("shared", l), 2.0))
            for a in range(channels):
                for b in range(a, channels):
                    add([(p, a * L + l, b * L + l)], size[l] ** 2 * (0.1 if a == b or l < count else 0.01), pole[l], pole[l], _channel(a), _channel(b), Factor("static", 3.0), Factor(("own", l), 1.5), *([across] if a != b else []))
        for p, a, b, l, k in product(range(final + 1), range(channels), range(channels), range(count + 1), range(count + 1)):
            if (a, l) > (b, k) or (p == 0 and l == k):
                continue
            if abs(l - k) > T("reach", 9):
                continue
            kind = "mixed" if p == 0 else "final" if p == final else "varying"
            extra = [Factor(("degree", p), 1.0)] + ([across] if a != b else []) + ([Factor("unequal", 2.0)] if l != k else [])
            add([(p, a * L + l, b * L + k)], size[l] * size[k] * T("minor", 0.003) * (0.5**p if p < final else 0.1), pole[l], pole[k], _channel(a), _channel(b), Factor(kind, 5.0), *extra)
        from scipy import sparse
        width = channels * L
        index = [(f, (p * width + i) * width + j) for f, entries in enumerate(rows) for p, i, j in entries]
        self._pick = sparse.csr_array((np.ones(len(index)), tuple(zip(*index))), shape=(len(rows), len(self.profiles) * width**2))
        self.variances = slope_variances + variances
        self._m, self._L = m, L
        self._response = np.kron(np.eye(channels), self.filters.reshape(L * m, m)).reshape(width, m, -1)

    def _filtered(self, rows: Array) -> Array:
        return (rows.reshape(-1, self._m) @ self.filters.reshape(-1, self._m).T).reshape(len(rows), -1, self._m)

    def curvatures(self, rows: Array) -> Array:
        y = self._filtered(rows)
        products = (y[:, None] * self.profiles[:, None]).reshape(len(rows), -1, self._m) @ y.transpose(0, 2, 1)
        return (self._pick @ products.reshape(len(rows), -1).T).T / 2

    def curvature_slopes(self, at: Array) -> Array:
        y = self._filtered(at[None])[0]
        n = at.size
        half = (self.profiles[:, None] * y).reshape(-1, self._m) @ self._response.transpose(1, 0, 2).reshape(self._m, -1)
        half = half.reshape(len(self.profiles), len(y), len(y), n)
        return (self._pick @ (half + half.transpose(0, 2, 1, 3)).reshape(-1, n)).T / 2

    def hessian(self, weights: Array) -> Array:
        width = len(self._response)
        forms = (self._pick.T @ weights).reshape(-1, width * width)
        forms = (self.profiles.T @ forms).reshape(self._m, width, width)
        response = self._response.transpose(1, 0, 2)
        half = response.reshape(self._m * width, -1).T @ (forms @ response).reshape(self._m * width, -1)
        return (half + half.T) / 2


class PlainFeatures:
    def __init__(self, size: int) -> None:
        self.slopes = np.eye(size) / np.sqrt(size)
        self.smooth = np.eye(size) / size
        K = T("curv", 10.0) / size**2
        both = (OVERALL, CURVATURE)
        self.variances = [
            *(Variance(1.0, _count(OVERALL, _SLOPE, _channel(i))) for i in range(size)),
            Variance(K, _count(*both, Factor("shared", 3.0))),
            *(Variance(0.3 * K, _count(*both, Factor("diagonal", 3.0), _channel(i), _channel(i))) for i in range(size)),
            *(Variance(0.03 * K, _count(*both, Factor("neighbours", 5.0), _channel(i), _channel(i + 1))) for i in range(size - 1)),
        ]

    def curvatures(self, rows: Array) -> Array:
        squares = rows**2 / 2
        return np.hstack([squares.sum(axis=1, keepdims=True), squares, rows[:, :-1] * rows[:, 1:]])

    def curvature_slopes(self, at: Array) -> Array:
        pairs = (np.diag(at[1:], k=0) if False else np.eye(at.size, at.size - 1) * at[1:]) + np.eye(at.size, at.size - 1, k=-1) * at[:-1]
        return np.hstack([at[:, None], np.diag(at), pairs])

    def hessian(self, weights: Array) -> Array:
        size = len(self.slopes)
        beside = np.diag(weights[size + 1 :], k=1)
        return np.diag(weights[0] + weights[1 : size + 1]) + beside + beside.T
