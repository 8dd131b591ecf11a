"""Write jaxsurv/lanes/coefficients.py: Chebyshev fits, as powers of a variable near [-1, 1]."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mpmath as mp

mp.mp.dps = 80


def fit(name: str, words: str, function: Callable[[Any], Any], ends: Any, terms: int) -> str:
    coefficients, error = mp.chebyfit(function, ends, terms, error=True)
    numbers = [repr(float(c)) for c in coefficients[::-1]]
    lines = "".join(f"    {', '.join(numbers[i : i + 3])},\n" for i in range(0, terms, 3))
    return f"# {words}; error {mp.nstr(error, 1)}\n{name} = (\n{lines})\n"


def exp_rest(r: Any) -> Any:
    return mp.hyp1f1(1, 3, r) / 2


def atanh_rest(z: Any) -> Any:
    return 2 * mp.hyp2f1(1, 1.5, 2.5, z) / 3


def erf_ratio(z: Any) -> Any:
    return 2 / mp.sqrt(mp.pi) * mp.hyp1f1(0.5, 1.5, -z)


def erfc_scaled(t: Any) -> Any:
    x = 3 * (1 + t) / (1 - t)
    return (x + 3) * mp.exp(x * x) * mp.erfc(x)


def inverse_ratio(w: Any) -> Any:
    x = mp.sqrt(-mp.expm1(-w))
    return mp.erfinv(x) / x if w else mp.sqrt(mp.pi) / 2


def inverse_centre(t: Any) -> Any:
    return inverse_ratio(2 * (t + 1))


def inverse_tail(t: Any) -> Any:
    root = 3 / (1 - t / 2)
    return inverse_ratio(root**2) / root


TABLES = [
    fit("EXP", "(e^r - 1 - r)/r^2 for |r| < 0.347", exp_rest, [-0.347, 0.347], 10),
    fit("EXP_SINGLE", "The same for float32", exp_rest, [-0.347, 0.347], 5),
    fit("LOG", "2 (atanh(s) - s)/s^3 in s^2 < 0.0295", atanh_rest, [0, 0.0295], 7),
    fit("LOG_SINGLE", "The same for float32", atanh_rest, [0, 0.0295], 3),
    fit("ERF", "erf(x)/x in x^2 < 1", erf_ratio, [0, 1], 12),
    fit("ERFC", "(x + 3) exp(x^2) erfc(x) in (x - 3)/(x + 3), x < 28", erfc_scaled, [-1, 0.81], 22),
    fit("ERF_INV", "erfinv(x)/x in w/2 - 1, w = -ln(1 - x^2) < 4", inverse_centre, [-1, 1], 21),
    fit("ERF_INV_TAIL", "That over sqrt(w), in 2 - 6/sqrt(w)", inverse_tail, [-1, 1.01], 32),
]
HEAD = '"""Polynomials, lowest power first. tools/fit_lane_functions.py writes this file."""\n\n'
target = Path(__file__).parent.parent / "jaxsurv" / "lanes" / "coefficients.py"
target.write_text(f"{HEAD}# fmt: off\n{''.join(TABLES)}# fmt: on\n")
