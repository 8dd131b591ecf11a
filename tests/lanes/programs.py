"""Functions of a matrix ``x``, a vector ``v`` as long as its rows, and whole numbers ``i``.

Between them they use every primitive that lanes know. Each returns many results, so that one
compilation tries many operations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxsurv.core.numerics.pairs import sum_over_rows
from jaxsurv.core.numerics.running_sums import running_sum

# Each axis is tried both unrolled, which it is up to a length of 16, and looped over.
SHAPES = [(1, 1), (3, 5), (2, 17), (19, 3), (18, 18), (17, 23)]
# Indices that are negative, out of bounds, or at the ends of their types.
WILD = [-1, -3, 99, 2**31 - 1, -(2**31), 2**62, -(2**63), 2**63 - 1]


def arguments(shape, replicates=11, seed=0):
    """Return ``x``, ``v`` and ``i`` for each replicate. ``v`` has ties, and some ``i`` are wild."""
    rng = np.random.default_rng([seed, *shape])
    x = rng.normal(size=(replicates, *shape))
    v = rng.normal(size=(replicates, shape[1])).round(1)
    i = rng.integers(shape[1], size=v.shape)
    return x, v, np.where(rng.random(v.shape) < 0.3, rng.choice(WILD, v.shape), i)


def moves(x, v, i):
    rows, n = x.shape
    return (
        (x.T, x[::-1, ::2], x.reshape(n, rows), x.ravel()[1::3], jnp.tile(x, (2, 2))),
        (
            jnp.concatenate([x, v[None], x]),
            jnp.concatenate([v[:1], v, x[0]]),
            jnp.stack([x, 2 * x], 1),
        ),
        (lax.pad(x, 7.0, [(2, 0, 0), (1, -1, 0)]), lax.pad(v, v[0], [(-1, 2, 2)]), jnp.diag(v)),
        (jnp.split(jnp.tile(v, 2), [1, n]), jnp.roll(v, 2), jnp.tril(x), jnp.diff(v), list(x[:2])),
        (v[:, None] - v, jnp.exp(x)[:, None, :] * x[:2], x[:, :0], jnp.arange(n) * np.arange(n)),
    )


def totals(x, v, i):
    bad = jnp.where(v > 1.5, jnp.nan, v)
    reductions = [jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.var]
    return (
        [[f(x), f(x, 0), f(x, 1), f(bad), f(i % 3)] for f in reductions],
        (jnp.any(x > 2, 0), jnp.all(x < 2, 1), jnp.sum(x[:, :0], 1), jnp.sum(jnp.ones_like(x))),
        (
            x @ v,
            x @ x.T,
            x.T @ x,
            jnp.einsum("ij,ik,j->ik", x, x, v),
            (x - x.mean(0)) / x.sum(1)[:, None],
        ),
    )


def running_totals(x, v, i):
    scans = [lax.cumsum, lax.cumprod, lax.cummax, lax.cummin]
    both = running_sum(running_sum(jnp.exp(v)) * v, reverse=True)
    labels = jnp.cumsum(v > 0.5)
    return (
        [[f(x, 0), f(x, 1, True), f(v), f(i % 4, 0, True)] for f in scans],
        (both, jnp.sum(both * jnp.cumsum(v)), jnp.cumsum(both)[::-1] + v),
        [running_sum(a, reverse=back, segments=labels) for a in (x, v) for back in (False, True)],
        (running_sum(x), running_sum(v, reverse=True), running_sum(i % 4)),
        sum_over_rows(lambda a, w: w * jnp.abs(v - a) * -1.0, v, x[0], group=3),
    )


def gathers(x, v, i):
    rows, n = x.shape
    small = i.astype("int32")
    return (
        [
            a.at[..., i].get(mode=mode, fill_value=9.0)
            for a in (x, jnp.exp(v))
            for mode in ("clip", "fill")
        ],
        (
            v[small],
            x[small % rows, small],
            x[small[0]],
            (v > 0)[small],
            jnp.take(i, small, mode="wrap"),
        ),
        (
            jnp.take_along_axis(x, (x > 0) * small, 1),
            jnp.asarray(np.arange(40.0))[small],
            v[np.array([0, -1])],
        ),
        (
            lax.dynamic_slice(x, (i[0], i[-1]), (1, (n + 1) // 2)),
            lax.dynamic_update_slice(x, v[None, : n // 2], (i[0], i[-1])),
        ),
    )


def scatters(x, v, i):
    rows, n = x.shape
    small, order = i.astype("int32"), jnp.argsort(v)
    return (
        [getattr(v.at[i], how)(x[0]) for how in ("add", "subtract", "multiply", "min", "max")],
        (
            v.at[order].set(x[0]),
            v.at[small].add(1.0, mode="clip"),
            x.at[:, small].add(x),
            x.at[0].set(v),
        ),
        (
            x.at[small % rows, small].max(v),
            jnp.bincount(small % 3, length=3),
            (v > 0).at[small[0]].set(True),
        ),
        (jax.ops.segment_sum(x.T, small, n), v.at[small].add(v, mode="promise_in_bounds")[:0]),
    )


def sorts(x, v, i):
    odd = jnp.select([v > 1, v < -1, v == 0.1], [jnp.nan, -jnp.inf, -0.0], v)
    return (
        (
            jnp.sort(odd),
            jnp.argsort(odd),
            jnp.argsort(odd, descending=True),
            jnp.sort(x, 0),
            jnp.argsort(x, 1),
        ),
        (jnp.sort(i), jnp.sort(i.astype("uint64")), jnp.argsort(v > 0), jnp.lexsort((odd, i % 2))),
        (
            jnp.median(x, 1),
            jnp.argsort(odd.astype("float32")),
            jnp.searchsorted(jnp.sort(odd), x[0]),
        ),
    )


def loops(x, v, i):
    def halve(state):
        count, a, b = state
        return count + 1, b / 2 + jnp.mean(jnp.exp(-(x**2))) * 1e-3, a / 3

    def collatz(n):
        """Count the steps from n to 1, which differ widely between lanes."""

        def step(state):
            count, number = state
            return count + 1, jnp.where(number % 2, 3 * number + 1, number // 2)

        count, _ = lax.while_loop(lambda state: state[1] > 1, step, (0, n))
        return count

    def row(total, values):
        next_total = total * 0.5 + jnp.sum(jnp.exp(v) * values) + collatz(abs(i[0] % 9))
        return next_total, (total, jnp.cumsum(values))

    return (
        lax.while_loop(lambda s: jnp.max(jnp.abs(s[1])) > 0.1, halve, (0, v, x[0])),
        (lax.scan(row, 0.0, x), lax.scan(row, 1.0, x, reverse=True), lax.map(jnp.sort, x)),
        (lax.fori_loop(0, i[0] % 5, lambda k, a: a + v[k], 0.0), jax.vmap(collatz)(abs(i % 30))),
        [lax.fori_loop(1, 4, lambda k, a: a * v[k % len(v)] + k, v, unroll=u) for u in (1, True)],
    )


def branches(x, v, i):
    options = [lambda a: a, lambda a: jnp.sort(a) + x[0], lambda a: jnp.cumsum(jnp.exp(a))]
    return (
        lax.switch(i[0].astype("int32"), options, v),
        lax.cond(v[0] > 0, lambda: (x.sum(), x * 2), lambda: (v[0], x - jnp.exp(v))),
        lax.cond(True, lambda: v, lambda: -v),
    )


def draws(x, v, i):
    n, key = len(v), jax.random.fold_in(jax.random.key(i[0]), i[-1].astype("uint32"))
    a, b, c = jax.random.split(key, 3)
    many = jax.random.split(c, n)
    return (
        [jax.random.bits(a, x.shape, dtype) for dtype in ("uint8", "uint32", "uint64")],
        (
            jax.random.uniform(b, x.shape),
            jax.random.normal(b, (n,)),
            jax.random.exponential(a, (n,)),
        ),
        (
            jax.random.bernoulli(a, 0.3, (n,)),
            jax.random.randint(b, (n,), 0, 7),
            jax.random.permutation(c, v),
        ),
        (jax.random.choice(a, v, (4,)), jax.vmap(lambda k: jax.random.uniform(k, (2,)))(many)),
        (
            jax.random.key_data(many[i[0] % n]),
            jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(a, jnp.arange(n))),
        ),
        lax.scan(lambda k, _: (jax.random.split(k)[0], jax.random.uniform(k)), a, length=3)[1],
    )


def functions(x, v, i):
    """Each operation on single numbers. test_arithmetic.py tries them at their edges."""
    share, size, whole = jax.nn.sigmoid(v), jnp.exp(v), i.astype("int32")
    of_a_share = """sqrt rsqrt square floor ceil is_finite exp expm1 log log1p logistic tanh erf
    erfc erf_inv sin cos tan sinh cosh cbrt asin acos atan asinh atanh exp2 lgamma digamma sign"""
    of_two = "pow rem atan2 nextafter le igamma igammac igamma_grad_a polygamma"
    of_bits = "bitwise_xor shift_left shift_right_logical shift_right_arithmetic"
    return (
        [getattr(lax, name)(share) for name in of_a_share.split()],
        [getattr(lax, name)(jnp.ceil(size), share) for name in of_two.split()],
        [getattr(lax, name)(whole, whole[::-1]) for name in of_bits.split()],
        (lax.acosh(1 + size), lax.zeta(1 + size, share), lax.betainc(size, 2 * size, share)),
        (lax.clamp(-1.0, v, 1.0), jnp.round(v), lax.reduce_xor(whole, (0,)), jnp.unstack(x)),
        (jax.grad(lambda a: jnp.sum(a * a))(v), jnp.where(size > 0, v, lax.empty(v.shape, float))),
        (lax.optimization_barrier(v), jax.device_put(v), jnp.array(v), lax.stop_gradient(v)),
        (checkpoint_name(v, "name"), jax.checkpoint(jnp.sin)(v), jax.nn.relu(v), clipped(v)),
        (jnp.searchsorted(jnp.sort(v), v, "right"), jnp.isin(v, x, method="binary_search")),
    )


@jax.custom_vjp
def clipped(v):
    return jnp.minimum(v, 1.0)


clipped.defvjp(lambda v: (clipped(v), None), lambda _, change: (change,))


def defined(x, v, i):
    """What lanes know only as written in plain JAX."""
    square, key = jnp.resize(x, (3, 3)) + 9 * jnp.eye(3)[::-1], jax.random.key(i[0])
    return (
        (jnp.linalg.solve(square, square[0]), jnp.linalg.cholesky(square @ square.T)),
        jnp.linalg.lstsq(jnp.vstack([square, square**2]), jnp.resize(v, 6))[0],
        (lax.top_k(x, 1), lax.top_k(i, (len(i) + 1) // 2), lax.cumlogsumexp(x, 1, True)),
        jax.random.gamma(jax.random.clone(key), jnp.exp(v)),
        jax.random.uniform(jax.random.key_data(jax.random.fold_in(key, 1))),
    )


PROGRAMS = [moves, totals, running_totals, gathers, scatters, sorts, loops, branches, draws]
PROGRAMS += [functions, defined]
WITH_NAN = (totals, gathers, sorts)  # they put NaN in their data, or read outside an array


def composed(seed):
    """A random chain of steps, each using earlier ones, to try the scheduling of passes."""

    def function(x, v, i):
        rng = np.random.default_rng(seed)
        n = len(v)
        # A step takes two of the vectors so far, a and b, and one of the numbers, c.
        rows = [v, *x[:2]]
        numbers = [x[0, 0]]
        index = abs(i % n)
        wide = jnp.exp(-((v[:, None] - x[0]) ** 2)) / n
        column = jnp.sin(jnp.arange(19) * v[0])  # of another length, and so in another loop

        def pick(values):
            return values[rng.integers(len(values))]

        def loop(a, b, c):
            def step(state):
                count, value = state
                next_count = count + 1
                change = jnp.tanh(a * value + jnp.cumsum(b) + jnp.exp(-a * a)).mean()
                return next_count, value + change / 9

            _, value = lax.while_loop(lambda state: state[0] < index[0] % 4, step, (0, c))
            return value

        for _ in range(16):
            a, b, c = pick(rows), pick(rows), pick(numbers)
            steps = [
                lambda a, b, c: jnp.tanh(a * b + c),
                lambda a, b, c: a * c - b,
                lambda a, b, c: jnp.where(v > 0, a, b),
                lambda a, b, c: jnp.cumsum(a) / n + b,
                lambda a, b, c: lax.cumsum(a * b, 0, True) / n,
                lambda a, b, c: a[index] + b[::-1],
                lambda a, b, c: a.at[index].add(b),
                lambda a, b, c: jnp.mean(jnp.tanh(a[:, None] - b), 0) * a,
                lambda a, b, c: lax.cond(v[0] > 0, lambda: jnp.sort(a) * c, lambda: b),
                lambda a, b, c: jnp.mean(a * b),
                lambda a, b, c: jnp.max(a) + c,
                loop,
                lambda a, b, c: jnp.tanh(jnp.sum(jnp.cos(a[:, None] * b) * wide, 1)),
                lambda a, b, c: jnp.max(jnp.cumsum(wide * a, 0) / n, 0) + jnp.sum(wide, 0) * c,
                lambda a, b, c: jnp.mean(jnp.tanh(jnp.outer(column, a)) @ b * column),
                lambda a, b, c: jax.vmap(loop, (0, None, 0))(wide * a, b, wide[:, 0]),
            ]
            value = pick(steps)(a, b, c)
            if value.ndim:
                rows.append(value)
            else:
                numbers.append(value)
        return rows[-3:], numbers, jnp.sum(pick(rows))

    return function
