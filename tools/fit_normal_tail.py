"""Derive the two approximations to the normal tail in ``jaxsurv/core/numerics/special.py``."""

import mpmath as mp

DEGREE = 10
mp.mp.dps = 90


def excess(a: mp.mpf) -> mp.mpf:
    return mp.npdf(a) / mp.ncdf(-a) - a


def fit_root(top_degree: int = 6, bottom_degree: int = 9) -> None:
    """(2 (1 - Phi(a)))^(1/8), by Sanathanan and Koerner's iteration on the error in Phi."""
    nodes = [4.25 * (1 - mp.cos(mp.pi * (i + 0.5) / 200)) for i in range(200)]
    roots = [mp.root(2 * mp.ncdf(-a), 8) for a in nodes]
    bottom = [1]
    for _ in range(8):
        rows, right = [], []
        for a, root in zip(nodes, roots, strict=True):
            w = (root**7 + mp.mpf(10) ** -9) / mp.polyval(bottom[::-1], a)
            rows.append(
                [w * a**k for k in range(1, top_degree + 1)]
                + [-w * root * a**k for k in range(1, bottom_degree + 1)]
            )
            right.append(w * (root - 1))
        design = mp.matrix(rows)
        solution = list(mp.lu_solve(design.T * design, design.T * mp.matrix(right)))
        top, bottom = [1, *solution[:top_degree]], [1, *solution[top_degree:]]
    error = max(
        abs((mp.polyval(top[::-1], a) / mp.polyval(bottom[::-1], a)) ** 8 / 2 - mp.ncdf(-a))
        for a in mp.linspace(0, 8.5, 851)
    )
    print("_ROOT_TOP =", tuple(float(c) for c in top))
    print("_ROOT_BOTTOM =", tuple(float(c) for c in bottom))
    print("# largest absolute error:", mp.nstr(error, 3))
    print("# poles:", mp.nstr(mp.polyroots(bottom[::-1]), 3))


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
