"""Derive the two approximations to the normal tail in ``jaxsurv/core/special.py``."""

import mpmath as mp

DEGREE = 10
mp.mp.dps = 90


def excess(a: mp.mpf) -> mp.mpf:
    return mp.npdf(a) / mp.ncdf(-a) - a


def fit_root(terms: int = 18) -> None:
    """(2 (1 - Phi(a)))^(-1/32) as a polynomial, by least squares on the absolute error in Phi."""
    nodes = [4.25 * (1 - mp.cos(mp.pi * (i + 0.5) / 200)) for i in range(200)]
    roots = [(2 * mp.ncdf(-a)) ** (-mp.mpf(1) / 32) for a in nodes]
    weights = [root**-33 + mp.mpf(10) ** -9 for root in roots]
    pairs = list(zip(nodes, weights, strict=True))
    design = mp.matrix([[w * a**k for k in range(1, terms)] for a, w in pairs])
    right = mp.matrix([w * (root - 1) for root, w in zip(roots, weights, strict=True)])
    series = [1, *mp.lu_solve(design.T * design, design.T * right)]
    check = [mp.mpf(i) / 100 for i in range(851)]
    error = max(abs(mp.polyval(series[::-1], a) ** -32 / 2 - mp.ncdf(-a)) for a in check)
    print("_TAIL_ROOT =", tuple(float(c) for c in series))
    print("# largest absolute error:", mp.nstr(error, 3))


def fit_excess() -> None:
    """The mean excess on [0, inf), by Sanathanan and Koerner's iteration on the relative error."""
    nodes = [4 * mp.tan(mp.pi * (i + 0.5) / 240) ** 2 for i in range(120)]
    values = [excess(a) for a in nodes]
    bottom = [mp.binomial(DEGREE + 1, k) * 3**k for k in range(DEGREE + 2)]
    for _ in range(8):
        rows, right = [], []
        for a, e in zip(nodes, values, strict=True):
            w = 1 / (e * mp.polyval(bottom, a))
            rows.append(
                [w * a**k for k in range(DEGREE - 1, -1, -1)]
                + [-w * e * a**k for k in range(DEGREE, -1, -1)]
            )
            right.append(w * (e * a - 1) * a**DEGREE)
        design = mp.matrix(rows)
        solution = list(mp.lu_solve(design.T * design, design.T * mp.matrix(right)))
        top, bottom = [1, *solution[:DEGREE]], [1, *solution[DEGREE:]]
    check = [mp.mpf(i) / 50 for i in range(2000)] + [mp.mpf(10) ** k for k in range(2, 9)]
    error = max(abs(mp.polyval(top, a) / mp.polyval(bottom, a) / excess(a) - 1) for a in check)
    print("_EXCESS_TOP =", tuple(float(c) for c in reversed(top)))
    print("_EXCESS_BOTTOM =", tuple(float(c) for c in reversed(bottom)))
    print("# largest relative error:", mp.nstr(error, 3))


if __name__ == "__main__":
    fit_excess()
    fit_root()
