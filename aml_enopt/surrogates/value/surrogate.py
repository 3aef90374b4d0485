"""The surrogate of `aml-value`, as the trust-region loop sees it."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from aml_enopt.evaluation.evaluator import Point
from aml_enopt.stopping import Reason, Stop
from aml_enopt.surrogates.subproblem import minimize_in_box
from aml_enopt.surrogates.trust_region import Proposal
from aml_enopt.surrogates.value.box_quadratic import minimize_quadratic
from aml_enopt.surrogates.value.features import PlainFeatures, TimeFeatures
from aml_enopt.surrogates.value.trend import Prior, Trend
from aml_enopt.surrogates.value.tune import T
from aml_enopt.threads import single_threaded


class ValueSurrogate:
    def __init__(self, run, settings, start):
        self.run, self.settings, self.start = run, settings, start
        self.space = space = run.evaluator.space
        channels, count = space.layout
        features = TimeFeatures(space.times, channels) if count > 2 else PlainFeatures(space.size)
        self.prior = Prior(features)
        self.points = [start]
        self.unit = 0.0
        self.n = int(space.free.sum())
        self.window = int(min((self.n + 1) * (self.n + 2) * T("win2", 1) + 10, max(T("win", 500), 2 * self.n)))
        self.remaining = None
        self.calm = 0
        self.step = None

    def _assess(self, rows):
        new = [p for p in self.run.evaluator.assess(rows) if not p.failed]
        self.points += new
        return new

    def _first(self, centre):
        space = self.space
        spectrum, modes = np.linalg.eigh(self.prior.features.smooth * np.outer(space.free, space.free))
        count = min(self.n, max(3, self.run.width))
        for size in (T("first", 0.02), 0.1, 0.5, 1e-3):
            rows = modes[:, ::-1].T[:count]
            if not isinstance(self.prior.features, TimeFeatures):
                rows = np.linalg.qr(self.run.rng.normal(size=(space.size, count)) * space.free[:, None])[0].T
            rows = rows / np.abs(rows).max(axis=1, keepdims=True) * size * space.scale
            rows = np.where(space.clip(centre.x + rows) == centre.x + rows, rows, -rows)
            self._assess(centre.x + rows)
            s = np.array([(p.x - centre.x) / space.scale for p in self.points])
            y = np.array([p.value - centre.value for p in self.points])
            if y.any():
                self.unit = np.abs(y).max() / np.sqrt(np.sum(s @ self.prior.features.smooth * s, axis=1).max())
                self.variation = np.abs(y).max()
                return
        if len(self.points) == 1:
            raise self.run.evaluator.failure("Every solve near the start failed")
        raise Stop(Reason.CONVERGED, "The objective is constant near the start.", 0.0)

    def _fit(self, centre, radius, tunes):
        space = self.space
        points = [p for p in self.points if not np.array_equal(p.x, centre.x)]
        s = (np.array([p.x for p in points]) - centre.x) / space.scale
        y = (np.array([p.value for p in points]) - centre.value) / self.unit
        if len(s) > self.window:
            keep = np.sort(np.argsort(np.sum(s @ self.prior.metric * s, axis=1))[: self.window])
            s, y = s[keep], y[keep]
        anchor = s[0] if centre is not self.start else np.zeros(space.size)
        self.trend = trend = Trend(self.prior, s, y, anchor, 2e-16 * abs(centre.value) / self.unit)
        for _ in range(tunes):
            if trend.tune() < 0.5:
                break
        free = space.free
        kappa, vectors = np.linalg.eigh(trend.hessian[free][:, free])
        V = np.zeros((space.size, self.n)); V[free] = vectors
        var = trend.curvature_variances(V.T)
        safe = np.sqrt(kappa**2 + T("caution", 1.0) * var)
        safe = np.maximum(safe, 1e-12 * safe.max())
        self.H = (V * safe) @ V.T
        if tunes:
            M = (V * (safe if T("msafe", 1) else np.abs(kappa))) @ V.T
            M = M / np.trace(M) * np.trace(self.prior.features.smooth)
            self.prior.metric = M * T("mix", 0.5) + self.prior.metric * (1 - T("mix", 0.5))
        self.lower, self.upper = (space.lower - centre.x) / space.scale, (space.upper - centre.x) / space.scale
        g = trend.gradient
        full = self._minimise(centre, max(radius, 1.0), False)
        self.promised = full.decrease / self.unit
        newton = (full.x - centre.x) / space.scale
        Sigma = trend.gradient_covariance
        sd = np.sqrt(np.maximum(Sigma.diagonal(), 0))
        after = g + self.H @ newton
        z = T("z", 1.0)
        self.open = free & ~(((self.lower >= -1e-12) & (after > z * sd)) | ((self.upper <= 1e-12) & (after < -z * sd)))
        o = self.open
        self.doubt = 0.0
        if o.any():
            self.root = linalg.cholesky(self.H[o][:, o], lower=True)
            half = linalg.solve_triangular(self.root, Sigma[o][:, o], lower=True)
            self.white = linalg.solve_triangular(self.root, half.T, lower=True)
            self.doubt = max(np.trace(self.white) / 2, 0.0)
        self.remaining = (self.promised + self.doubt) * self.unit

    def _minimise(self, centre, radius, bend):
        space, g, H = self.space, self.trend.gradient, self.H
        s = minimize_quadratic(g, H, np.maximum(self.lower, -radius), np.minimum(self.upper, radius))
        decrease = -(g @ s + s @ H @ s / 2)
        x = np.where(s <= self.lower, space.lower, np.where(s >= self.upper, space.upper, space.clip(centre.x + s * space.scale)))
        if not space.feasible(x):
            def model(x):
                s = (x - centre.x) / space.scale
                return self.unit * (g @ s + s @ H @ s / 2), self.unit * (g + H @ s) / space.scale
            return minimize_in_box(model, space, centre.x, radius)
        return Proposal(x, decrease * self.unit, np.abs(s).max() / radius)

    def _probes(self, centre, radius, count):
        o = self.open
        spectrum, vectors = np.linalg.eigh(self.white)
        k = min(o.sum(), 2 * count + 2)
        top = vectors[:, ::-1][:, :k]
        if count > k:
            extra = top @ self.run.rng.normal(size=(k, count - k))
            top = np.hstack([top, extra / np.linalg.norm(extra, axis=0)])
        D = np.zeros((top.shape[1], self.space.size))
        D[:, o] = linalg.solve_triangular(self.root, top, lower=True, trans="T").T
        energy = max(T("eta", 0.01) * (self.promised + self.doubt), 0)
        D *= np.sqrt(2 * energy)
        D /= np.maximum(1, np.abs(D).max(axis=1, keepdims=True) / (T("cap", 0.3) * radius))
        big = D * max(T("big", 4), np.sqrt(10 * np.sqrt(self.trend.noise) / max(energy, 1e-300)))
        big /= np.maximum(1, np.abs(big).max(axis=1, keepdims=True) / 0.5)
        rows = np.clip(np.vstack([D, -D, big, -big]), self.lower, self.upper)
        _, C, cross = self.trend.joint(rows)
        cross = linalg.solve_triangular(self.root, cross[o], lower=True)
        chosen = []
        floor = np.maximum(1e-9 * C.diagonal(), 1e-300)
        for _ in range(count):
            var = np.maximum(C.diagonal(), floor)
            score = np.where(C.diagonal() > floor, np.sum(cross**2, axis=0) / var, 0)
            score[chosen] = -1
            i = int(np.argmax(score))
            chosen.append(i)
            if score[i] > 0:
                cross = cross - np.outer(cross[:, i], C[i] / var[i])
                C = C - np.outer(C[i], C[i] / var[i])
        return centre.x + rows[chosen] * self.space.scale

    def refresh(self, centre, radius):
        if not self.unit:
            self._first(centre)
        best = self.run.evaluator.best
        if best.value < centre.value and self.step is not None:
            centre = best
        with single_threaded():
            self._fit(centre, radius, 1 if len(self.points) > 100 else 3)
        goal = max(self.settings.tolerance * max(self.start.value - centre.value, 1e-3 * self.variation), np.sqrt(self.trend.noise) * self.unit)
        self.calm = self.calm + 1 if self.remaining <= goal else 0
        if self.calm >= 3:
            raise Stop(Reason.CONVERGED, "The decrease that remains is within the tolerance.", self.remaining)
        if radius < 1e-13:
            raise Stop(Reason.STALLED, "The trust region has collapsed.", self.remaining)
        if self.open.any() and (self.doubt > T("skip", 0.2) * self.promised or self.step is None or not self.step.ratio > 0.25):
            count = max(self.run.width, int(np.ceil(min(self.n / T("div", 4), max(self.n / 25, T("base", 3), len(self.points) / T("grow", 20))))))
            with single_threaded():
                rows = self._probes(centre, radius, count)
            self._assess(rows)
            with single_threaded():
                self._fit(centre, radius, 0)
        return centre

    def propose(self, centre, radius):
        with single_threaded():
            return self._minimise(centre, radius, True)

    def learn(self, step):
        self.step = step
        if step.candidate is not step.centre and not step.candidate.failed:
            self.points.append(step.candidate)
        if T("log", 0):
            t = self.trend
            print(f"{self.run.evaluator.count:4d} gap {(step.centre.value - T('fstar', 0)) / (self.start.value - T('fstar', 0)):.1e} prom {self.promised*self.unit/(self.start.value - T('fstar', 0)):.1e} doubt {self.doubt*self.unit/(self.start.value - T('fstar', 0)):.1e} ratio {step.ratio:6.2f} reach {step.proposal.reach:.2f} len {np.abs((step.proposal.x-step.centre.x)/self.space.scale).max():.1e} open {self.open.sum()} noise {np.sqrt(t.noise)*self.unit/(self.start.value - T('fstar', 0)):.0e} v {np.array2string(np.log10(t.prior.variances.values[-7:-1]), precision=1)}")

    def account(self, iteration):
        return replace(iteration, remaining_decrease=self.remaining)

    def next_radius(self, radius, step):
        length = radius * step.proposal.reach
        if step.candidate.failed:
            return length / 2
        if not step.ratio >= T("poor", 0.1):
            return max(radius / 2, length / 2) if length < radius / 2 else length * T("shrink", 0.5)
        return max(radius, 2 * length) if step.ratio > T("good", 0.5) else radius
