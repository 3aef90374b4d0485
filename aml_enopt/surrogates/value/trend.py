"""A Bayesian quadratic trend with an error that grows away from the centre."""

from functools import cached_property

import numpy as np
from scipy import linalg

from aml_enopt.arrays import Array
from aml_enopt.surrogates.value.features import CURVATURE, OVERALL
from aml_enopt.surrogates.value.tune import T
from aml_enopt.surrogates.value.variances import Factor, Variance, Variances

_JITTER = 1e-13


class Prior:
    def __init__(self, features) -> None:
        self.features = features
        self.metric = features.smooth
        K = T("curv", 10.0)
        bend = Factor("bend", 8.0)
        def v(guess, *f):
            return Variance(guess, dict.fromkeys((OVERALL, *f), 1.0))
        self.kernels = [(0, 2), (1, 2), (1, 3), (1, 4)]
        if T("k03", 1):
            self.kernels += [(0, 3)]
        self.variances = Variances([
            *features.variances,
            *(v(K * T("gen", 0.01), CURVATURE, Factor((w, p), 5.0)) if p == 2 else v(K * T("cub", 0.01), CURVATURE, bend, Factor((w, p), 4.0)) for w, p in self.kernels),
            v(K * 1e-4, CURVATURE, bend, Factor("rest", 8.0)),
            Variance(1e-16, {Factor("noise", np.inf): 1.0}),
        ])


class Trend:
    def __init__(self, prior: Prior, offsets: Array, changes: Array, anchor: Array, rounding: float) -> None:
        self.prior, self.offsets, self.changes, self.anchor = prior, offsets, changes, anchor
        self.features = prior.features
        self.metrics = (self.features.smooth, prior.metric)
        self._rounding = rounding
        self._at_centre = self.features.curvatures(-anchor[None])
        self.design = self._design(offsets)
        self.grams = self._grams(offsets, offsets)
        self._rest = self._remainder(offsets)
        self._solve()

    def _design(self, rows):
        return np.hstack([rows @ self.features.slopes, self.features.curvatures(rows - self.anchor) - self._at_centre])

    def _remainder(self, rows):
        return np.sum(rows @ self.metrics[1] * rows, axis=1) ** T("restp", 4)

    def _grams(self, left, right):
        inner = [left @ W @ right.T for W in self.metrics]
        grams = []
        for w, p in self.prior.kernels:
            a = inner[w]
            if p == 2:
                d = -self.metrics[w] @ self.anchor
                b, c, e = (left @ d)[:, None], right @ d, -self.anchor @ d
                grams.append(a * (a + 2 * (b + e) + 2 * c) + 2 * b * c)
            else:
                square = a * a
                square *= a if p == 3 else square
                grams.append(square)
        return grams

    def _solve(self):
        v = self.prior.variances.values
        d = self.design.shape[1]
        self.v, self.scales, self.rest, self.noise = v[:d], v[d:-2], v[-2], v[-1] + self._rounding**2
        scaled = self.design * np.sqrt(self.v)
        K = scaled @ scaled.T
        for scale, gram in zip(self.scales, self.grams):
            K += scale * gram
        K += self.noise
        diagonal = K.diagonal() + self.noise + self.rest * self._rest
        jitter = _JITTER
        while True:
            np.fill_diagonal(K, diagonal * (1 + jitter))
            root, failed = linalg.lapack.dpotrf(K, lower=True)
            if not failed:
                break
            jitter *= 100
            if jitter > 1: raise FloatingPointError
        self.whiten = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        self.alpha = self.whiten.T @ (self.whiten @ self.changes)

    def tune(self) -> float:
        alpha = self.alpha
        inverse = self.whiten.T @ self.whiten
        white = linalg.blas.dtrmm(1.0, self.whiten, self.design, lower=True)
        found = [*(alpha @ g @ alpha for g in self.grams), self._rest @ alpha**2, alpha @ alpha + alpha.sum() ** 2]
        expected = [*(np.vdot(inverse, g) for g in self.grams), self._rest @ inverse.diagonal(), inverse.trace() + inverse.sum()]
        v = self.prior.variances.values
        found = v * np.maximum(np.append((alpha @ self.design) ** 2, found), 0)
        expected = v * np.maximum(np.append(np.einsum("ij,ij->j", white, white), expected), 0)
        self.dof = expected
        length = self.prior.variances.improve(found, expected)
        self._solve()
        return length

    @cached_property
    def _jacobian(self):
        return np.hstack([self.features.slopes, self.features.curvature_slopes(-self.anchor)])

    def slope_covariance(self, rows, design):
        cross = (self._jacobian * self.v) @ design.T
        for (w, p), scale in zip(self.prior.kernels, self.scales):
            if p == 2:
                W = self.metrics[w]
                d = -W @ self.anchor
                c, e = rows @ d, -self.anchor @ d
                cross += 2 * scale * (W @ rows.T * (c + e) + np.outer(d, c))
        return cross

    @cached_property
    def _slope_cross(self):
        return self.slope_covariance(self.offsets, self.design)

    @cached_property
    def gradient(self):
        return self._slope_cross @ self.alpha

    @cached_property
    def _white_slope(self):
        return self.whiten @ self._slope_cross.T

    @cached_property
    def gradient_covariance(self):
        before = (self._jacobian * self.v) @ self._jacobian.T
        for (w, p), scale in zip(self.prior.kernels, self.scales):
            if p == 2:
                W = self.metrics[w]
                d = W @ self.anchor
                before += 2 * scale * (W * (self.anchor @ d) + np.outer(d, d))
        return before - self._white_slope.T @ self._white_slope

    @cached_property
    def hessian(self):
        k = self.features.slopes.shape[1]
        H = self.features.hessian((self.v * (self.alpha @ self.design))[k:])
        u = self.offsets - self.anchor
        moment = (u.T * self.alpha) @ u - self.alpha.sum() * np.outer(self.anchor, self.anchor)
        for (w, p), scale in zip(self.prior.kernels, self.scales):
            if p == 2:
                H += 2 * scale * self.metrics[w] @ moment @ self.metrics[w]
        return H

    def curvature_variances(self, directions):
        k = self.features.slopes.shape[1]
        own = 2 * self.features.curvatures(directions)
        before = own**2 @ self.v[k:]
        cross = self.design[:, k:] @ (own * self.v[k:]).T
        for (w, p), scale in zip(self.prior.kernels, self.scales):
            if p == 2:
                mapped = self.metrics[w] @ directions.T
                before += 4 * scale * np.sum(directions.T * mapped, axis=0) ** 2
                a = self.offsets @ mapped
                cross += 2 * scale * a * (a - 2 * self.anchor @ mapped)
        return np.maximum(before - np.sum((self.whiten @ cross) ** 2, axis=0), 1e-14 * before)

    def bend(self, s):
        """Higher-order part of the mean and its gradient."""
        value, gradient = 0.0, np.zeros_like(s)
        for (w, p), scale in zip(self.prior.kernels, self.scales):
            if p > 2:
                a = self.offsets @ (self.metrics[w] @ s)
                t = scale * self.alpha * a * a * (a if p == 4 else 1)
                value += t @ a
                gradient += p * self.metrics[w] @ (t @ self.offsets)
        return value, gradient

    def joint(self, rows):
        """Posterior covariance of the values at rows, and of the gradient with them."""
        design = self._design(rows)
        both, offsets = np.vstack([self.design, design]), np.vstack([self.offsets, rows])
        K = (design * self.v) @ both.T + self.noise
        for scale, gram in zip(self.scales, self._grams(rows, offsets)):
            K += scale * gram
        N = len(self.offsets)
        white = self.whiten @ K[:, :N].T
        own = K[:, N:] + np.diag(self.noise + self.rest * self._remainder(rows) + 10 * _JITTER * K[:, N:].diagonal())
        return K[:, :N] @ self.alpha, own - white.T @ white, self.slope_covariance(rows, design) - self._white_slope.T @ white
