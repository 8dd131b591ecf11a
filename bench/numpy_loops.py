"""One replicate in NumPy and SciPy, vectorised within it. Shares no code with jaxsurv."""

import math

import numpy as np
from scipy import optimize, special

GRID = np.linspace(0, 5, 251)
BANDWIDTHS = np.geomspace(0.05, 6, 40)
ROOT_2PI = math.sqrt(2 * math.pi)


def boxcox_rows(theta: np.ndarray, y: np.ndarray, deaths: int) -> tuple[float, np.ndarray]:
    """The log-likelihood and each row's score in (lambda, mu, ln sigma). Deaths come first."""
    lam, mu, sigma = theta[0], theta[1], math.exp(theta[2])
    grown = np.expm1(lam * y)
    transformed = grown / lam
    z = (transformed - mu) / sigma
    tail = special.log_ndtr(-z[deaths:])
    pull = np.concatenate([z[:deaths], np.exp(-0.5 * z[deaths:] ** 2 - tail) / ROOT_2PI])
    slope = (y * (grown + 1) - transformed) / lam
    scores = np.array([-pull * slope / sigma, pull / sigma, pull * z])
    scores[0, :deaths] += y[:deaths]
    scores[2, :deaths] -= 1
    exact = -0.5 * z[:deaths] @ z[:deaths] + (lam - 1) * y[:deaths].sum()
    return exact - deaths * math.log(sigma * ROOT_2PI) + tail.sum(), scores


def boxcox(time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """L-BFGS-B with an analytic gradient, then the sandwich with a differenced Hessian."""
    y, deaths = np.log(np.concatenate([time[event], time[~event]])), int(event.sum())

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, scores = boxcox_rows(theta, y, deaths)
        return -value, -scores.sum(axis=1)

    start = [0.1, y.mean(), math.log(y.std())]
    theta = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-11).x
    scores = boxcox_rows(theta, y, deaths)[1]
    hessian = [(loss(theta + step)[1] + scores.sum(axis=1)) / 1e-6 for step in 1e-6 * np.eye(3)]
    se = np.linalg.norm(np.linalg.solve(hessian, scores), axis=1)
    sigma = math.exp(theta[2])
    return np.array([theta[0], theta[1], sigma, se[0], se[1], sigma * se[2]])


def boxcox_gain(time: np.ndarray, event: np.ndarray, params: np.ndarray) -> np.ndarray:
    """For many fits: the most that a small step in lambda adds to the profile likelihood.

    Times are taken relative to the first death's, and mu and sigma are found again for the given
    lambda, because in the data's own units they cancel when lambda is large.
    """
    y = np.log(time / np.min(np.where(event, time, np.inf), axis=1, keepdims=True))

    def profile(lam: np.ndarray) -> np.ndarray:
        transformed = y * special.exprel(np.minimum(lam * y, 200))
        centre = np.mean(transformed, 1, where=event, keepdims=True)
        spread = np.sqrt(
            np.mean(
                (transformed - centre) ** 2, 1, where=event | (transformed > centre), keepdims=True
            )
        )
        u, a, b = np.maximum((transformed - centre) / spread, -1e6), 0 * lam, 1 + 0 * lam
        deaths = event.sum(1, keepdims=True)
        for _ in range(25):  # Newton's method on z = b u - a, in which the likelihood is concave
            z = b * u - a
            hazard = math.sqrt(2 / math.pi) / special.erfcx(z / math.sqrt(2))
            pull, bend = np.where(event, z, hazard), np.where(event, 1.0, hazard * (hazard - z))
            ga, gb, haa, hab, hbb = (
                v.sum(1, keepdims=True) for v in (pull, -pull * u, bend, -bend * u, bend * u * u)
            )
            gb, hbb = gb + deaths / b, hbb + deaths / b**2
            da, db = (v / (haa * hbb - hab**2) for v in (hbb * ga - hab * gb, haa * gb - hab * ga))
            shrink = np.minimum(1, 0.7 * b / np.maximum(-db, 1e-300))
            a, b = a + shrink * da, b + shrink * db
        z = b * u - a
        return np.where(event, np.log(b / spread) + lam * y - z * z / 2, special.log_ndtr(-z)).sum(
            1
        )

    lam = params[:, :1]
    step = 1e-3 * (1 + np.abs(lam))
    return np.maximum(profile(lam - step), profile(lam + step)) - profile(lam)


def _jumps(flags: np.ndarray) -> np.ndarray:
    return -np.diff(np.cumprod(1 - flags / np.arange(len(flags), 0, -1)), prepend=1.0)


def _plug_in(y: np.ndarray) -> float:
    n, squares = len(y), (y[:, None] - y) ** 2
    psi = -15 / (16 * math.sqrt(math.pi) * y.std(ddof=1) ** 7)
    g = (-6 / (ROOT_2PI * psi * n)) ** (1 / 7)
    u = squares / g**2
    psi = np.mean((u * (u - 6) + 3) * np.exp(-0.5 * u)) / (ROOT_2PI * g**5)
    g = (2 / (ROOT_2PI * psi * n)) ** (1 / 5)
    u = squares / g**2
    psi = np.mean((u - 1) * np.exp(-0.5 * u)) / (ROOT_2PI * g**3)
    return (-1 / (math.sqrt(math.pi) * psi * n)) ** (1 / 3)


def lee(time: np.ndarray, event: np.ndarray, lives: np.ndarray) -> np.ndarray:
    """The integrated squared error, median and c-index of the four published procedures."""
    time, event, lives = (a[~np.isnan(time)] for a in (time, event > 0, lives))
    n, squares, jumps = len(time), (time[:, None] - time) ** 2, _jumps(event)
    apart = squares + np.diag(np.full(n, np.inf))
    with np.errstate(divide="ignore", invalid="ignore"):
        sums = np.maximum(BANDWIDTHS[:, None, None] ** 2 - apart, 0) @ jumps
        scores = np.log(sums).sum(axis=1) - 3 * n * np.log(BANDWIDTHS)
        h = BANDWIDTHS[np.argmax(scores) if np.isfinite(scores.max()) else -1]
        kernel = np.maximum(h * h - squares, 0)
        ratio = (kernel @ jumps) / (kernel @ _jumps(~event))
        count, total, weighted = (
            np.cumsum(a[::-1])[::-1] for a in (event, event * time, jumps * time)
        )
        keep = event | (count == 0)
        completed = [time, np.where(event, time, time * ratio)]
        completed += [np.where(keep, time, weighted), np.where(keep, time, total / count)]
    answers, order = [], np.sign(lives[:, None] - lives)
    for y in completed:
        f = special.ndtr((GRID[:, None] - y) / _plug_in(y)).mean(axis=1)
        agreement = np.sum(order * np.sign(y[:, None] - y)) / (n * (n - 1))
        error = np.trapezoid((f + np.expm1(-GRID)) ** 2, GRID)
        answers += [error, np.interp(0.5, f, GRID), (1 + agreement) / 2]
    return np.array(answers)
