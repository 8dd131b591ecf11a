"""The expressions from which programs are composed, as templates of Python source.

In a template, A, B and C stand for arrays of floats, I and J for whole numbers, M for booleans, X
for any of these, and KEY for a random key. One of the choices in «this¦that» is taken. BODY is
another expression, which starts from the variable x. The sizes of the program are n and p, and
``tiny`` holds subnormal numbers. R(...) marks a rounded value inside an expression.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy import linalg, special, stats

# Every back end must give these to the last bit.
EXACT = {
    "constants": [
        "jnp.arange(«n¦p») «-¦*» «0¦1¦2»",
        "jnp.asarray(«jnp¦np».arange(«n¦p», dtype=real) - «0.0¦0.5¦1.0¦4.0»)",
        "jnp.asarray(«jnp¦np».arange(«n¦p») «>¦<¦==» «0¦1¦3»)",
        "jnp.asarray(«jnp¦np».«zeros¦ones»(«n¦p¦(n, p)», real))",
        "jnp.eye(p, dtype=real)",
        "jnp.repeat(jnp.arange(«1¦2¦3»), «2¦6¦n»)",
        "jnp.broadcast_to(jnp.arange(n)[:, None], (n, p))",
        "jnp.full(«n¦p», «-0.0¦jnp.inf¦jnp.nan¦100.0», real)",
    ],
    "edges": [
        "jnp.«negative¦abs¦sign¦floor¦ceil¦round¦trunc¦isnan¦isfinite¦isinf¦nan_to_num»(A)",
        "jnp.«maximum¦minimum¦fmax¦fmin¦heaviside»(A, «B¦-A¦0.0¦-0.0¦1.0»)",
        "jnp.clip(A, «0.0¦-0.0¦-1.0¦B», «0.0¦1.0¦C»)",
        "A «<¦<=¦==¦!=¦>» «B¦A¦0¦1»",
        "jnp.signbit(A) & ~jnp.isnan(A)",
        "jnp.copysign(A, jnp.nan_to_num(B))",
        "jnp.nextafter(«1¦-1» * (1 + unit(A)), B)",
        "jnp.«floor¦ceil¦round¦sign»(tiny)",
        "jnp.where(M, A, «B¦0.0¦-0.0¦jnp.nan¦jnp.inf»)",
        "jnp.select([M, A > 0], [A, B], 2.0)",
        "jnp.where(M, jnp.exp(tame(A)), jnp.log(positive(B)) * «A¦jnp.exp(tame(A))»)",
        "A «+¦-» «0.0¦-0.0¦jnp.zeros_like(A)¦like(jnp.arange(A.size), A)»",
        "jnp.copysign(0.0, tame(A)) «+¦+¦-» like(jnp.arange(A.size), A)",
        "A * «0.0¦1.0¦-1.0¦M¦(B > 0)¦(A > 0)¦like(jnp.arange(A.size) > 0, A > 0)»",
        "(A / 0.0) * (first(B) > 0)",
        "A.astype(«'int32'¦'int64'¦'uint8'¦bool»)",
        "X.astype(real)",
    ],
    "whole numbers": [
        "I «+¦-¦*¦//¦%¦&¦|¦^» «J¦I¦0¦1¦2¦3»",
        "jnp.«maximum¦minimum¦left_shift¦right_shift»(I, «J¦1¦5»)",
        "I «<¦==¦>=» «J¦0¦2»",
        "I.astype(«'int8'¦'int32'¦'uint32'¦'int64'¦'uint64'»)",
        "jnp.«abs¦sign¦negative¦invert¦square»(I)",
        "M «&¦|¦^¦==» «(A > 0)¦M¦True¦False»",
        "jnp.«sum¦cumsum¦max¦min¦prod¦argmax¦count_nonzero»(I, «0¦-1¦None»)",
        "jnp.«sum¦cumsum¦any¦all¦argmax¦argmin»(M, «0¦-1¦None»)",
        "jnp.where(I > «0¦2», I - 1, I + «2¦J»)",
    ],
    "moves": [
        "X[«::-1¦1:¦:-1¦::2¦0¦-1¦None¦:3¦:16¦:17¦..., None¦..., 0¦..., ::-1»]",
        "jnp.«transpose¦ravel¦flip¦diag¦tril¦triu¦squeeze¦diagonal»(X)",
        "X.reshape(«-1, 1¦1, -1¦-1, 2¦p, -1¦-1, n»)",
        "jnp.«concatenate¦stack»([A, «A¦B¦B, C»], «0¦-1»)",
        "jnp.«append¦outer»(I, J)",
        "jnp.«tile¦repeat¦roll»(X, «1¦2¦3»)",
        "jnp.roll(X, first(I) % 40)",
        "jnp.pad(X, «1¦(0, 2)», «'constant'¦'edge'¦'reflect'¦'wrap'»)",
        "jnp.broadcast_to(X, («2¦p¦n», *X.shape))",
        "jnp.array_split(X, 2)[«0¦1»]",
    ],
    "places": [
        "X[«I¦I % 3¦..., I¦first(I)¦np.array([0, 0, -1])»]",
        "A.at[I].get(mode=«'clip'¦'fill'», fill_value=7.0)",
        "jnp.take_along_axis(A, like(I % 3, A, int), «0¦-1», mode='clip')",
        "lax.dynamic_slice_in_dim(X, first(I), «1¦2¦p», «0¦-1»)",
        "lax.dynamic_update_slice_in_dim(A, -A[:«1¦2»], first(I), 0)",
        "A.at[I].«set¦min¦max»(like(B, A[I]))",
        "A.at[..., I % 2].set(like(B, A[..., I % 2]))",
        "A.at[«0¦-1¦1:¦::2¦np.array([0, 1, 0])»].set(«first(B)¦2.0»)",
        "J.at[«I¦I % 2¦0 * I»].«add¦subtract¦multiply¦max»(«1¦2¦first(J)»)",
        "jnp.zeros(«3¦n», real).at[«I¦I % 2¦0 * I»].add(«1.0¦0.5»)",
        "jnp.bincount(I.ravel().astype(int) «% 2¦% 20¦* 0», length=«2¦16¦17»)",
        "jax.nn.one_hot(I, «3¦17», dtype=real)",
    ],
    "orders": [
        "jnp.«sort¦argsort»(X, «0¦-1», descending=«False¦True»)",
        "jnp.«max¦min¦argmax¦argmin¦nanmax¦nanargmin»(A, «0¦-1¦None»)",
        "lax.«cummax¦cummin»(«A¦I», 0, «False¦True»)",
        "jnp.searchsorted(jnp.sort(A.ravel()), B, «'left'¦'right'»)",
        "jnp.lexsort((A, like(I % 2, A)))",
        "lax.top_k(«I¦jnp.nan_to_num(A)», «1¦2¦p»)[«0¦1»]",
        "jnp.unique(I, size=«3¦n», return_counts=True)[«0¦1»]",
        "jnp.nonzero(M.ravel(), size=«2¦n»)[0]",
        "jnp.isin(I, J)",
        "jnp.digitize(tame(A), jnp.array([-1.0, 0.0, 1.0], real))",
    ],
}

# These round, and so the back ends may differ in their last digits.
ROUNDED = {
    "arithmetic": [
        "A «+¦-¦*¦/» «B¦A¦0.5¦3.0¦I.astype(real)»",
        "1 / A",
        "A ** «2¦3¦-1¦-2¦0¦2.0¦0.5¦1.5¦-0.5¦B»",
        "jnp.floor(R(((I % 30).astype(real) ** «2¦4») ** «0.5¦1.5¦0.25»))",
        "«2.0¦10.0¦0.25» ** «A¦(I % 9).astype(real)»",
        "jnp.«hypot¦logaddexp¦arctan2»(A, «B¦A»)",
        "tame(A) «%¦//» «0.75¦-2.0»",
        "jnp.diff(A, axis=«0¦-1»)",
        "jnp.polyval(jnp.array([0.5, -2.0, 1.0], real), A)",
        "jnp.interp(tame(A), jnp.arange(n, dtype=real) - 1, jnp.arange(n, dtype=real) ** 2)",
    ],
    "functions": [
        "jnp.«exp¦expm1¦log¦log1p¦sqrt¦log2¦log10¦exp2¦cbrt¦tanh¦square»(A)",
        "1 / jnp.«expm1¦log1p¦sqrt¦tanh¦arcsinh¦sin»(«A¦-A¦0.0 * A»)",
        "jnp.floor(R(jnp.log2((1 << I % 20).astype(real))))",
        "jnp.floor(R(jnp.log10((10 ** (I % 7)).astype(real))))",
        "jnp.«sin¦cos¦tan¦arcsin¦arccos¦arctan¦sinh¦cosh¦arcsinh¦arctanh»(tame(A))",
        "jax.nn.«sigmoid¦softplus¦log_sigmoid¦relu¦softmax¦log_softmax»(A)",
        "special.«erf¦erfc¦erfinv¦ndtr¦logit¦entr»(A)",
        "special.«log_ndtr¦i0e»(3 * tame(A))",
        "special.ndtri(unit(A))",
        "special.«xlogy¦xlog1py¦rel_entr»(A, B)",
        "special.«gammaln¦digamma»(«positive(A)¦tame(A) - 0.125»)",
        "special.«polygamma(1, ¦polygamma(2, ¦zeta(2.5, ¦betaln(2.0, »positive(A))",
        "special.«gammainc¦gammaincc»(«positive(A)¦2.5», jnp.abs(B))",
        "special.betainc(«positive(A)¦0.5», «3.0¦positive(C)», unit(B))",
        "stats.«norm.logpdf(¦t.logpdf(3.0 * ¦chi2.sf(2 * »tame(A), 2.0)",
    ],
    "sums": [
        "jnp.«sum¦mean¦nansum¦cumsum¦var¦std»(A, «0¦-1¦None»)",
        "jnp.«prod¦cumprod»(«tame(A)¦jnp.sign(A)», «0¦-1»)",
        "jnp.sum(A * «B¦M», «0¦-1», keepdims=True)",
        "jnp.«median¦nanmedian»(A, «0¦-1»)",
        "jnp.quantile(tame(A), «0.0¦0.3¦1.0», «0¦-1»)",
        "lax.«cumsum¦cumlogsumexp»(A, 0, «False¦True»)",
        "special.logsumexp(A, «0¦-1»)",
        "lax.associative_scan(jnp.add, A)",
        "A «@ B¦@ A.T¦.T @ A¦.T @ B»",
        "jnp.einsum(«'...i,...i'¦'i...,i...->i'¦'...i,...j->...ij'», A, B)",
        "A[..., None] - B",
        "A.at[«I¦I % 2¦0 * I»].«add¦subtract»(«1.0¦first(B)»)",
        "jax.ops.segment_sum(«A¦jnp.ones_like(A)», jnp.resize(I % 3, len(A)), «2¦3¦17»)",
        "jnp.histogram(tame(A), jnp.array([-2.5, 0.0, 1.0, 2.5], real))[0]",
        "jnp.«cov¦trapezoid¦linalg.norm»(tame(A))",
    ],
    "matrices": [
        "jnp.linalg.«cholesky¦inv¦det»(definite(A, p))",
        "jnp.linalg.«inv¦det»(regular(A, p))",
        "jnp.linalg.slogdet(regular(A, p))[«0¦1»]",
        "jnp.linalg.solve(regular(A, p), jnp.resize(tame(B), «p¦(p, 2)¦(p, n)»))",
        "linalg.cho_solve(linalg.cho_factor(definite(A, p)), jnp.resize(tame(B), p))",
        "linalg.solve_triangular(definite(A, p), jnp.resize(tame(B), (p, 2)), «0¦1», «False¦True»)",
        "jnp.linalg.lstsq(tall(A, p), jnp.resize(tame(B), 3 * p))[«0¦1¦2¦3»]",
        "jnp.linalg.«pinv¦svdvals»(tall(A, p)«¦.T»)",
    ],
    "transforms": [
        "jax.vmap(lambda x: BODY, «0¦-1», «0¦-1»)(X)",
        "jax.grad(lambda x: jnp.sum(like(BODY, x)))(tame(A))",
        "jax.grad(lambda x: jnp.sum(x[«I¦I % 2¦0 * I»]))(A)",
        "jax.jvp(lambda x: like(BODY, x), (tame(A),), (like(tame(B), A),))[1]",
        "jax.«jit¦checkpoint»(lambda x: BODY)(X)",
    ],
    "control": [
        "lax.map(lambda x: BODY, X)",
        "lax.scan(lambda x, y: (like(BODY, x) + y, x), A[0], A, reverse=«False¦True»)[«0¦1»]",
        "lax.fori_loop(0, «3¦first(I).astype(int) % 4», lambda k, x: like(BODY, x), X)",
        "lax.fori_loop(0, «2¦n», lambda k, x: x.at[k % len(x)].add(first(B)), A)",
        "lax.cond(first(M), lambda x: like(BODY, x), lambda x: x, X)",
        "lax.switch(first(I).astype('int32'), [jnp.flip, lambda x: like(BODY, x), jnp.abs], A)",
        "lax.while_loop(lambda x: jnp.max(jnp.abs(x)) > 0.3, lambda x: x / 2, tame(A))",
    ],
}

# Each public sampler of jax.random, with parameters from the middle of their range to its ends.
_SHAPES, _CHANCES = "ends(1e-3, 0.5, 1.0, 2.0, 1e6)", "ends(0.0, 1e-12, 0.3, 0.5, 1 - 1e-7, 1.0)"
_SIZE, _FREEDOM = "«()¦(n,)¦(n, p)»", "ends(0.5, 1.0, 4.0, 1e6)"
SAMPLERS = {
    **{
        name: [f"random.{name}(KEY, {_SIZE}, real)"]
        for name in ("normal", "exponential", "cauchy", "gumbel", "laplace", "logistic", "maxwell")
    },
    **{
        name: [f"random.{name}(KEY, «{_SHAPES}¦positive(A)», dtype=real)"]
        for name in ("gamma", "loggamma", "chisquare", "dirichlet", "pareto")
    },
    "ball": ["random.ball(KEY, p, «2¦1¦0.5», (2,), real)"],
    "bernoulli": [f"random.bernoulli(KEY, «{_CHANCES}¦unit(A)»)"],
    "beta": [f"random.beta(KEY, {_SHAPES}, «{_SHAPES}[:, None]¦first(positive(A))», dtype=real)"],
    "binomial": [
        f"random.binomial(KEY, ends(0, 1, 10, 500)[:, None], {_CHANCES}, dtype=real)",
        "random.binomial(KEY, «10¦200», unit(A), dtype=real)",
    ],
    "bits": [f"random.bits(KEY, {_SIZE}, «'uint8'¦'uint32'¦'uint64'»)"],
    "categorical": [
        "random.categorical(KEY, «ends(0.0, -jnp.inf, 1.0, -80.0)¦tame(A).ravel()», shape=(n,))"
    ],
    "choice": [
        "random.choice(KEY, X, («1¦n»,))",
        "random.choice(KEY, 4, (2,), «True¦False», ends(0.0, 0.5, 0.5, 0.0))",
    ],
    "double_sided_maxwell": ["random.double_sided_maxwell(KEY, 1.0, «0.0¦2.0», (n,), real)"],
    "f": [f"random.f(KEY, jnp.tile({_FREEDOM}, 4), jnp.repeat({_FREEDOM}, 4), dtype=real)"],
    "generalized_normal": ["random.generalized_normal(KEY, «0.5¦2.0¦50.0», (n,), real)"],
    "geometric": ["random.geometric(KEY, «ends(1e-4, 0.3, 1.0)¦0.01 + 0.99 * unit(A)»)"],
    "lognormal": ["random.lognormal(KEY, ends(0.0, 1.0, 30.0), dtype=real)"],
    "multinomial": [
        "random.multinomial(KEY, «0¦10¦300», ends(0.2, 0.3, 0.5), dtype=real)",
        "random.multinomial(KEY, 10, ends(0.0, 1.0, 0.0), shape=(n, 3), dtype=real)",
    ],
    "multivariate_normal": [
        "random.multivariate_normal(KEY, jnp.zeros(p, real), definite(A, p), (n,), real)",
        "random.multivariate_normal(KEY, ends(0, 1), ends(1, «0¦1.5», 1.5, 3).reshape(2, 2))",
    ],
    "orthogonal": ["random.orthogonal(KEY, 3, dtype=real)"],
    "permutation": ["random.permutation(KEY, «n¦1¦X»)"],
    "poisson": ["random.poisson(KEY, «ends(0.0, 1e-9, 3.0, 9.99, 10.0, 300.0)¦4 * positive(A)»)"],
    "rademacher": [f"random.rademacher(KEY, {_SIZE})"],
    "randint": [f"random.randint(KEY, {_SIZE}, «0¦-5¦3», «3¦n¦2**31 - 1¦2**62»)"],
    "rayleigh": ["random.rayleigh(KEY, ends(0.0, 1.0, 1e20), dtype=real)"],
    "t": [f"random.t(KEY, {_FREEDOM}, (n, 4), real)"],
    "triangular": ["random.triangular(KEY, 0.0, ends(0.0, 0.3, 1.0), 1.0, dtype=real)"],
    "truncated_normal": [
        "random.truncated_normal(KEY, ends(-jnp.inf, -1, 0.5), ends(0.6, 2, jnp.inf)[:, None])"
    ],
    "uniform": [f"random.uniform(KEY, {_SIZE}, real, «0.0¦-1e20¦1.0», 1.0)"],
    "wald": ["random.wald(KEY, ends(1e-3, 1.0, 5.0), dtype=real)"],
    "weibull_min": ["random.weibull_min(KEY, 2.0, «0.1¦1.0¦50.0», (n,), real)"],
}
# An element of a solution is only as accurate as the largest element is.
ROUNDED["matrices"] = [f"R({template}, loosely=True)" for template in ROUNDED["matrices"]]
ROUNDED["draws"] = [template for templates in SAMPLERS.values() for template in templates]


def first(x):
    """Return the first element."""
    return jnp.ravel(x)[0]


def like(x, model, dtype=None):
    """x, repeated or cut to the shape of the model, and of its type."""
    return jnp.resize(x, jnp.shape(model)).astype(dtype or model.dtype)


def tame(x):
    """Finite, and no further than 3 from 0."""
    return jnp.where(jnp.abs(x) <= 3, x, 1.25)


def unit(x):
    """From 0 to 1, and often at an end."""
    return jnp.clip(tame(x), 0.0, 1.0)


def positive(x):
    """Make numbers that are well above 0."""
    return jnp.abs(tame(x)) + 0.125


def definite(x, size):
    """Make a positive definite matrix, by a diagonal that outweighs the rest."""
    half = jnp.resize(tame(x), (size, size))
    return half + half.T + 7 * size * jnp.eye(size, dtype=x.dtype)


def regular(x, size):
    """A square matrix that is far from singular, and whose elimination must exchange rows."""
    return jnp.resize(tame(x), (size, size)) + 4 * size * jnp.eye(size, dtype=x.dtype)[::-1]


def tall(x, size):
    """Make a matrix of full rank, with three times as many rows as columns."""
    return jnp.concatenate([jnp.resize(tame(x), (2 * size, size)), regular(x, size)])


def names(real):
    """What the source of a program may refer to, if its floats are of that type."""
    modules = {"jax": jax, "jnp": jnp, "np": np, "lax": lax, "random": random}
    modules |= {"linalg": linalg, "special": special, "stats": stats}
    helpers = first, like, tame, unit, positive, definite, regular, tall
    typed = {"real": np.dtype(real), "ends": lambda *values: jnp.array(values, real)}
    return modules | {helper.__name__: helper for helper in helpers} | typed
