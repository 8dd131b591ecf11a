"""Operations on arrays, loops and random draws against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsurv import lanes
from jaxsurv.lanes import chains, definitions, guards, module, rules, writer
from tests.lanes.programs import PROGRAMS, SHAPES, WITH_NAN, arguments, composed
from tests.lanes.support import HOST, TARGETS, assert_like_xla, in_lanes, kernel
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")


each_program = pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.__name__)


@each_program
def test_each_operation_on_each_processor(program):
    assert_like_xla(program, *arguments((2, 17)), atol=1e-13, nan=program in WITH_NAN)


def test_those_programs_use_every_primitive_that_lanes_know(monkeypatch):
    used = set()
    apply = rules._apply

    def noting(graph, equation, args):
        used.add(equation.primitive.name)
        return apply(graph, equation, args)

    monkeypatch.setattr(rules, "_apply", noting)
    # Only the lowering matters here, so no code is written.
    empty = module.Module("", [], [], 0, False)
    monkeypatch.setattr(module.KernelWriter, "function", lambda *_: empty)
    for program in PROGRAMS:
        kernel(program, arguments((2, 17)))
    # These come only from symbolic lengths, a study's stages, JAX's insides, or a later JAX.
    elsewhere = {"dim_as_value", "routine_call", "call_hi_primitive", "fmuladd", "polynomial"}
    elsewhere |= {"closed_call", "empty2"}
    assert {*rules.RULES, *definitions._DEFINITIONS} - used - elsewhere == set()


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != (2, 17)], ids=str)
@each_program
@pytest.mark.sampled(6)
def test_each_operation_at_other_sizes(program, shape):
    args = arguments(shape)
    assert_like_xla(program, *args, atol=1e-13, targets=[HOST], nan=program in WITH_NAN)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.sampled(3)
def test_random_programs(seed):
    assert_like_xla(composed(seed), *arguments((2, 21), seed=seed), atol=1e-11, targets=[HOST])


@pytest.mark.parametrize("n", [17, 24])
@pytest.mark.sampled(2)
def test_a_lone_replicates_rows_are_dealt_among_the_lanes(n, monkeypatch):
    args = arguments((2, n))
    for k, program in enumerate([*PROGRAMS, *map(composed, range(6))]):
        plain = kernel(program, args, width=1)
        with monkeypatch.context() as patch:
            patch.setattr(writer, "DEALT_FROM", 17)
            dealt = kernel(program, args, list(TARGETS.values())[k % len(TARGETS)], 1)
        assert dealt.code != plain.code
        for a, b in zip(dealt(11, args, ()), plain(11, args, ()), strict=True):
            close(a, b, 1e-9, 1e-12, nan=program in WITH_NAN)


@pytest.mark.parametrize("program", [*PROGRAMS, *map(composed, range(6))])
@pytest.mark.sampled(3)
def test_a_pass_may_be_cut_anywhere(program, monkeypatch):
    args = arguments((2, 21))
    whole = in_lanes(program, *args)
    monkeypatch.setattr(chains, "_LONG", 2)
    monkeypatch.setattr(chains, "_READERS", 1)
    monkeypatch.setattr(guards, "_WORTH_A_BRANCH", 1)
    for a, b in zip(in_lanes(program, *args), whole, strict=True):
        close(a, b, 1e-9, 1e-12, nan=program in WITH_NAN)


def test_a_long_chain_is_cut_into_passes_that_keep_little():
    def function(v):
        for _ in range(3):
            e = jnp.exp(-v)
            v = e * (1 - e) / (1 + e)
        return jnp.sum(v)

    v = np.random.default_rng(0).exponential(size=(5, 40))
    assert_like_xla(function, v)
    assert 2 <= len(kernel(function, [v]).scratch) <= 4  # one is for the argument
    assert not kernel(function, [v], width=1).scratch


def test_a_product_of_small_matrices_stays_small():
    x = np.random.default_rng(0).normal(size=(5, 15, 15))
    assert_like_xla(lambda a: a @ a.T @ a, x, atol=1e-13)
    assert len(kernel(lambda a: a @ a.T @ a, [x]).code) < 10_000


def test_one_kernel_serves_every_length():
    def function(v):
        return jnp.mean(v), jnp.diff(v), jnp.sort(jnp.concatenate([v, -v])), v[-1] / len(v.shape)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    code = lanes.build(jax.make_jaxpr(function)(shape), [True], HOST.lanes, HOST)
    for n in [*range(1, 36), 63, 64, 65, 1000]:
        v = np.random.default_rng(n).normal(size=(3, n))
        expected = v.mean(1), np.diff(v), np.sort(np.hstack([v, -v])), v[:, -1]
        for ours, theirs in zip(code(3, [v], (("n", n),)), expected, strict=True):
            close(ours, theirs, 1e-12)
    with pytest.raises(ValueError, match="Expected"):
        code(3, [v], (("n", 1001),))


def test_a_length_is_worked_out_from_jaxs_text():
    (n,) = jax.export.symbolic_shape("n")
    lengths = [n * n - n, -(-n // 3), n % 4 + 1, jax.core.max_dim(n - 9, 1), jax.core.min_dim(n, 5)]
    assert [lanes.length(str(text), (("n", 7),)) for text in lengths] == [42, 3, 4, 1, 5]


def test_a_lane_does_not_run_the_loop_of_a_branch_that_it_did_not_take():
    def function(step):
        return lax.cond(
            step > 0, lambda: lax.while_loop(lambda a: a < 9, lambda a: a + step, 0.0), lambda: step
        )

    steps = np.array([2.0, -1.0, 0.0, 4.0])
    (ends,) = in_lanes(function, steps)
    assert ends.tolist() == [10, -1, 0, 12]


def test_lanes_take_their_own_branch_or_else_a_cpus():
    def function(a):
        others = {"cuda": lambda a: a + 1, "cpu": lambda a: a + 2, "default": lambda a: a + 3}
        for_lanes = lax.platform_dependent(a, **others, lanes=lambda a: a + 4)
        return jnp.stack([for_lanes, lax.platform_dependent(a, **others)])

    (values,) = in_lanes(function, np.zeros(1))
    assert values.tolist() == [[4, 2]]


def test_float32_sums_do_not_lose_their_small_terms():
    v = np.full((1, 300_000), 0.1, "float32")
    (total,) = in_lanes(jnp.sum, v)
    close(total, [30_000], 1e-7)


def test_the_callers_subnormals_are_left_as_they_were():
    v = np.array([1e-308, 1e-300])
    (quarters,) = in_lanes(lambda a: a / 4, v)
    assert quarters.tolist() == [0.0, 2.5e-301]
    assert v[0] / 4 > 0


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda v: jnp.linalg.eigh(v[:, None] * v)[0], "no operation eigh"),
        (lambda v: v * 1j, "no type complex128"),
        (
            lambda v: lax.fori_loop(0, 20, lambda k, a: a.at[k].set(k), jnp.tile(v, 4)),
            "would copy each",
        ),
        (lambda v: jnp.linalg.svd(v.reshape(5, 4), full_matrices=False), "other signs than XLA"),
        (lambda v: jnp.linalg.inv(jnp.diag(jnp.tile(v, 4))), "1 to 64 columns"),
        (lambda v: jax.debug.print("{}", v) or v, "side effect"),
        (lambda v: jax.random.uniform(jax.random.key(0, impl="rbg")), "no type key<rbg>"),
        (lambda v: [jnp.sin(v[:16] + k) for k in range(200)], "too large"),
    ],
)
def test_what_lanes_cannot_do_is_refused_with_the_reason(function, reason):
    with pytest.raises(lanes.Unsupported, match=reason):
        kernel(function, [np.ones((2, 20))])
