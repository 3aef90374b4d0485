"""The covariance of a least-squares estimate, from its residuals r and their Jacobian J.

Near the minimum of |r|² / 2, a change δr of the residuals moves the estimate by −G δr, with the gain

    G = Z (J Z)⁺,

where the columns of Z span the directions that the equalities between the unknowns allow. If the residuals
have independent errors with the variances v, the covariance is G diag(v) Gᵀ. This "sandwich" holds for any
weights. It is the usual σ² (JᵀJ)⁻¹ if all v equal σ² and there are no equalities.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy  # it loads scipy.stats, which is slow, on first use
from scipy.linalg import null_space

from pde_models.arrays import Array, Indices

_SINGULAR = 1e-4  # a combination of unknowns with this share of the effect of each alone counts as idle
_LEAST_FREEDOM = 2.0  # a series with fewer degrees of freedom shares its estimate of the noise with others
_PARTS, _LEAST_IN_A_PART = 4, 8  # a series is cut up so, to test whether its noise is even
_MOST_SENSORS = 12  # that are sought in a flattened table
SIGNIFICANCE = 1e-3  # each test on the residuals raises a false alarm in this share of all fits
_UNEVEN = 10 * SIGNIFICANCE  # a false alarm of uneven noise only widens the intervals a little


@dataclass(frozen=True, eq=False)
class Residuals:
    """One series of the residuals whose squares j adds up, with what is known of their errors.

    Attributes:
        noise: "known" if the errors have the standard deviations `spread`; "estimated" if these hold up to a
            common factor; and "prior" for terms of the cost that stand for earlier knowledge.
        source: Where a message places it, such as the table and the file.
        times, lines: For each residual, if it has them.
        model_error: An estimate of what interpolation adds to the residuals, and `remedy` says how to avoid
            it.
    """

    name: str
    values: Array
    spread: Array
    noise: Literal["known", "estimated", "prior"]
    source: str = ""
    times: Array | None = None
    lines: Indices | None = None
    model_error: Array | None = None
    remedy: str = ""
    is_measurement: bool = False

    def in_experiment(self, name: str, share: float) -> "Residuals":
        """As one experiment's. Unless it is a measurement, its residuals are multiplied by `share`."""
        factor = 1.0 if self.is_measurement else share
        return replace(
            self,
            name=f"{name}: {self.name}",
            values=factor * self.values,
            model_error=None if self.model_error is None else factor * self.model_error,
        )


class Linearisation:
    """A fit near its minimum, for a `jacobian` (residuals, unknowns) and the `normals` of its equalities.

    Attributes:
        gain: The matrix G, of shape (unknowns, residuals).
        leverages: The diagonal of J G: how far the fit follows each residual.
        unseen: The projector onto the directions that change no residual, in units of equal effect.
    """

    def __init__(self, jacobian: Array, normals: Array, sizes: Array) -> None:
        lengths = np.linalg.norm(jacobian, axis=0)
        # An unknown without an effect may still be tied to others, so it needs a unit like theirs.
        usual = np.median((lengths * sizes)[lengths > 0]) if lengths.any() else 1.0
        lengths = np.where(lengths > 0, lengths, usual / np.where(sizes > 0, sizes, 1.0))
        normals = normals[normals.any(axis=1)] / lengths
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        allowed = null_space(normals, rcond=_SINGULAR**2) if len(normals) else np.eye(len(lengths))
        left, singular, right = np.linalg.svd((jacobian / lengths) @ allowed, full_matrices=False)
        is_seen = singular > _SINGULAR
        seen = allowed @ right[is_seen].T
        self.gain: Array = (seen / singular[is_seen]) @ left[:, is_seen].T / lengths[:, None]
        self.leverages: Array = np.sum(left[:, is_seen] ** 2, axis=1)
        self.unseen: Array = allowed @ allowed.T - seen @ seen.T
        self.is_lost = np.diag(self.unseen) > _SINGULAR


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """The `variances` of some `rows` of the residuals, which rest on so many degrees of `freedom`."""

    rows: Indices
    variances: Array
    freedom: float


def rows_of(series: Sequence[Residuals]) -> list[Indices]:
    """The place of each series among all residuals."""
    ends = np.cumsum([len(part.values) for part in series])
    return np.split(np.arange(ends[-1]), ends[:-1])


def noise_levels(series: Sequence[Residuals], leverages: Array) -> list[NoiseLevel]:
    """Where it is not known, σ² = Σ (r / spread)² / Σ (1 − leverage), for each series. It may be NaN."""
    values, spread = (np.concatenate([getattr(part, key) for part in series]) for key in ("values", "spread"))
    freedoms = np.clip(1 - leverages, 0, 1)

    def estimate(rows: Indices, sample: Indices) -> NoiseLevel:
        freedom = float(freedoms[sample].sum())
        level = np.sum((values / spread)[sample] ** 2) / freedom if freedom > 1 / 2 else np.nan
        return NoiseLevel(rows, level * spread[rows] ** 2, freedom)

    def level_of(rows: Indices) -> NoiseLevel:
        scaled = (values / spread)[rows]
        if len(rows) < _PARTS * _LEAST_IN_A_PART or _chance_of(np.array_split(scaled, _PARTS)) > _UNEVEN:
            return estimate(rows, rows)
        # Each residual then stands for its own variance (MacKinnon and White's HC2).
        variances = values[rows] ** 2 / np.maximum(freedoms[rows], _SINGULAR)
        return NoiseLevel(rows, variances, float(freedoms[rows].sum()) / _PARTS)

    levels, estimated, short = [], [], []
    for part, rows in zip(series, rows_of(series), strict=True):
        if part.noise != "estimated":
            levels.append(NoiseLevel(rows, part.spread**2, np.inf))
            continue
        estimated.append(rows)
        if freedoms[rows].sum() < _LEAST_FREEDOM:
            short.append(rows)
        else:
            levels += map(level_of, _by_sensor(part, rows))
    if short:
        rows = np.concatenate(short)
        levels.append(
            estimate(rows, rows if freedoms[rows].sum() >= _LEAST_FREEDOM else np.hstack(estimated))
        )
    return levels


def covariance_of(gain: Array, levels: Sequence[NoiseLevel]) -> tuple[Array, Array]:
    """G diag(v) Gᵀ, and the degrees of freedom of each unknown's variance by Welch and Satterthwaite."""
    parts = [(gain[:, level.rows] * level.variances) @ gain[:, level.rows].T for level in levels]
    covariance = np.sum(parts, axis=0)
    variances = np.diag(covariance)
    with np.errstate(all="ignore"):
        shares = [np.diag(part) / variances for part in parts]
        freedom = 1 / np.sum(
            [share**2 / level.freedom for share, level in zip(shares, levels, strict=True)], 0
        )
    return covariance, np.where(variances > 0, freedom, np.inf)


def _by_sensor(series: Residuals, rows: Indices) -> list[Indices]:
    """A series without times may be a flattened table, in which sensors of unlike noise take turns."""
    values = series.values / series.spread
    most = min(len(values) // _LEAST_IN_A_PART, _MOST_SENSORS) if series.times is None else 1
    chances = {
        width: _chance_of(list(values.reshape(-1, width).T))
        for width in range(2, most + 1)
        if len(values) % width == 0
    }
    if min(chances.values(), default=1.0) * max(len(chances), 1) > _UNEVEN:
        return [rows]
    return list(rows.reshape(-1, min(chances, key=chances.__getitem__)).T)


def _chance_of(parts: Sequence[Array]) -> float:
    """The probability that even noise scatters as differently as these parts do, by Levene's test."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(scipy.stats.levene(*parts).pvalue, nan=1.0))
