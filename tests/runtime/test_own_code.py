"""Compiled code is found by what a family computes, and not by its name or its identity."""

import pickle
import warnings
from dataclasses import replace
from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.runtime import padding
from jaxsurv.runtime.compiling import run
from tests.support import SMALL, close

TIME, EVENT = SMALL["t"].to_numpy(float), SMALL["e"].to_numpy()
LOG_RATE = np.log(EVENT.sum() / TIME.sum())  # the exponential model's estimate
both_back_ends = pytest.mark.parametrize("backend", ["lanes", "xla"])


@both_back_ends
@pytest.mark.usefixtures("x64")
def test_an_edited_global_is_read_again(backend, monkeypatch):
    monkeypatch.setenv("JAXSURV_BACKEND", backend)
    notebook = {"shift": 0.0}
    log_rate = jax.jit(lambda eta: eta + notebook["shift"])

    def log_survival(t, eta):
        return -t * jnp.exp(log_rate(eta))

    own = js.Family("own", lambda t, eta: log_rate(eta) + log_survival(t, eta), log_survival)
    for notebook["shift"] in (0.0, 1.0, 0.0):
        estimates = [
            js.fit("Surv(t, e) ~ 1", SMALL, own).params.iloc[0],
            js.fit_many(TIME[None], EVENT[None], family=own).params[0, 0],
            js.core.fit(TIME, EVENT, family=own).params[0],
        ]
        close(estimates, [LOG_RATE - notebook["shift"]] * 3, 1e-9)


@pytest.mark.parametrize("wrapped", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_fit_warns_once_its_family_has_been_edited(wrapped):
    notebook = {"rate": 1.0}
    log_survival = wrapped(lambda t, eta: -notebook["rate"] * t * jnp.exp(eta))
    own = js.Family("own", lambda t, eta: eta + log_survival(t, eta), log_survival)
    fit = js.fit("Surv(t, e) ~ 1", SMALL, own)
    with warnings.catch_warnings(action="error"):
        close(fit.survival([5.0])["estimate"], np.exp(-5 * np.exp(LOG_RATE)), 1e-9)
    notebook["rate"] = 2.0
    with pytest.warns(UserWarning, match="'own' have changed since this fit was made"):
        fit.survival([5.0])
    close(js.fit("Surv(t, e) ~ 1", SMALL, own).params, [LOG_RATE - np.log(2)], 1e-9)


def test_a_family_that_has_not_changed_is_not_compiled_again(compilations):
    own = js.Family("own", lambda t, eta: eta - t * jnp.exp(eta), lambda t, eta: -t * jnp.exp(eta))
    js.fit("Surv(t, e) ~ 1", SMALL, own)
    with compilations() as count:
        js.fit("Surv(t, e) ~ 1", SMALL, own)
    assert count() == 0


def doubled_hazard(family):
    return replace(
        family,
        log_density=lambda t, eta, *rest: family.log_density(t, eta + np.log(2), *rest),
        log_survival=lambda t, eta, *rest: family.log_survival(t, eta + np.log(2), *rest),
    )


@both_back_ends
def test_a_changed_copy_of_a_built_in_family_is_the_users_own(backend, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSURV_BACKEND", backend)
    built_in = js.families.piecewise([8.5])
    own = doubled_hazard(built_in)
    early = np.log(EVENT[TIME <= 8.5].sum() / np.minimum(TIME, 8.5).sum())
    for family, expected in [(built_in, early), (own, early - np.log(2))]:
        fit = js.fit("Surv(t, e) ~ 1", SMALL, family)
        close(fit.params.iloc[0], expected, 1e-9)
    assert own != built_in == replace(built_in)
    assert js.families.cure(own) != js.families.cure(built_in)
    close(pickle.loads(pickle.dumps(fit)).survival([5.0]), fit.survival([5.0]), 1e-12)
    fit.save(tmp_path / "fit")
    with pytest.raises(js.InputError, match="family="):
        js.load(tmp_path / "fit")


def test_a_change_that_new_knots_would_undo_is_refused():
    with pytest.raises(js.InputError, match="its log_density cannot be replaced"):
        js.fit("Surv(t, e) ~ 1", SMALL, doubled_hazard(js.families.piecewise(1)))


def test_a_wrapper_that_copies_the_name_of_our_function_is_not_taken_for_it():
    wrappers = [wraps(padding.pad)(lambda x, k=k: x + k) for k in (1.0, 2.0)]
    assert [run(wrapper, 0.0) for wrapper in wrappers] == [1.0, 2.0]


def test_a_subclass_of_family_may_have_its_own_constructor():
    class Rate(js.Family):
        def __init__(self):
            super().__init__(
                "rate", lambda t, eta: eta - t * jnp.exp(eta), lambda t, eta: -t * jnp.exp(eta)
            )

    fit = js.fit("Surv(t, e) ~ 1", {"t": [1.0, 2, 3, 4], "e": [1, 0, 1, 1]}, Rate())
    close(fit.params, [np.log(3 / 10)], 1e-10)
