"""A five-spot deck: four water injectors in the corners of a square, and a producer in its middle."""

import numpy as np
from scipy.ndimage import gaussian_filter

CELLS = 15  # along each side; odd, so that the producer sits in the middle
SIDE = 450.0  # m
MEDIAN_PERMEABILITY = 300.0  # mD


def permeability(seed):
    """A log-normal field in mD, correlated over a longer distance along x than along y."""
    noise = np.random.default_rng(seed).normal(size=(3 * CELLS, 3 * CELLS))
    # The middle of a larger field, so that its edges leave no trace.
    field = gaussian_filter(noise, sigma=(CELLS / 12, CELLS / 5))[CELLS:-CELLS, CELLS:-CELLS]
    return MEDIAN_PERMEABILITY * np.exp(1.2 * (field - field.mean()) / field.std())


def relative_permeabilities():
    """Rows of water saturation, Corey curves for water and oil, and no capillary pressure."""
    mobile = np.linspace(0, 1, 41)
    return np.column_stack([0.2 + 0.6 * mobile, 0.6 * mobile**2, 0.9 * (1 - mobile) ** 2, 0 * mobile])


def deck(seed):
    """The text of one realisation. It defines the wells and takes no time step."""
    count, middle = CELLS**2, (CELLS + 1) // 2
    corners = {"SW": (1, 1), "SE": (CELLS, 1), "NW": (1, CELLS), "NE": (CELLS, CELLS)}
    injectors = "\n".join(f"'{name}' 'G' {i} {j} 1* 'WATER' /" for name, (i, j) in corners.items())
    completions = "\n".join(f"'{name}' 2* 1 1 'OPEN' 2* 0.2 /" for name in [*corners, "PROD"])
    rates = "\n".join(f"'{name}' 'WATER' 'OPEN' 'RATE' 50 1* 600 /" for name in corners)
    return f"""\
RUNSPEC
DIMENS
{CELLS} {CELLS} 1 /
METRIC
OIL
WATER
TABDIMS
1 1 50 /
WELLDIMS
5 1 1 5 /
START
1 JAN 2030 /

GRID
DX
{count}*{SIDE / CELLS} /
DY
{count}*{SIDE / CELLS} /
DZ
{count}*10 /
TOPS
{count}*2000 /
PORO
{count}*0.2 /
PERMX
{_rows(permeability(seed).reshape(-1, 5))} /
COPY
PERMX PERMY /
PERMX PERMZ /
/

PROPS
DENSITY
850 1000 1 /
PVCDO
200 1 1e-4 3 0 /
PVTW
200 1 4e-5 0.6 0 /
ROCK
200 3e-5 /
SWOF
{_rows(relative_permeabilities())} /

SOLUTION
PRESSURE
{count}*200 /
SWAT
{count}*0.2 /

SUMMARY

SCHEDULE
WELSPECS
{injectors}
'PROD' 'G' {middle} {middle} 1* 'OIL' /
/
COMPDAT
{completions}
/
WCONPROD
'PROD' 'OPEN' 'BHP' 5* 195 /
/
WCONINJE
{rates}
/
"""


def _rows(table):
    return "\n".join(" ".join(f"{number:.6g}" for number in row) for row in table)
