"""Derive the rational approximation behind the normal tail in ``jaxsurv/core/special.py``.

The target is the mean excess e(a) = phi(a) / (1 - Phi(a)) - a on [0, infinity). The fit is
Sanathanan and Koerner's iterated linear least squares on the relative error.
"""

import mpmath as mp

DEGREE = 10
mp.mp.dps = 90


def excess(a: mp.mpf) -> mp.mpf:
    return mp.npdf(a) / mp.ncdf(-a) - a


def main() -> None:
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
    main()
