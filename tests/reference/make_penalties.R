# Writes penalties.json and data/pairs.csv. Run in this folder: Rscript make_penalties.R (needs jsonlite).
library(survival)
set.seed(1)
groups <- 2000
pairs <- data.frame(pair = rep(1:groups, each = 2), arm = 0:1, z = round(rnorm(2 * groups), 1))
life <- rexp(2 * groups, rgamma(groups, 2, 2)[pairs$pair] * exp(0.3 * pairs$z - 0.5 * pairs$arm))
pairs$time <- ceiling(100 * pmin(life, 2))
pairs$status <- as.integer(life < 2)
write.csv(pairs, "data/pairs.csv", row.names = FALSE)

read <- function(name) na.omit(read.csv(paste0("data/", name, ".csv")))
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 1000, outer.max = 100)
case <- function(data, terms, left = "Surv(time, status)", ties = "efron", weights = NULL) {
  list(data = data, formula = paste(left, "~", terms), ties = ties, weights = weights)
}
fitted_by <- function(case, formula = case$formula, control = tight) {
  d <- read(case$data)
  w <- if (!is.null(case$weights)) d[[case$weights]]
  # R's sparse errors do not count a weight as so many rows, so it is given the rows themselves.
  if (!is.null(w) && grepl("frailty", formula)) {
    d <- d[c(seq_along(w), rep(seq_along(w), w - 1)), ]
    w <- NULL
  }
  do.call(coxph, list(as.formula(formula), d, weights = w, ties = case$ties, control = control, model = TRUE))
}
# A search reports the theta that it would try next, so the one that was used is in its history.
thetas <- function(fit) unname(sapply(fit$history, function(h) if (is.null(h$history)) h$theta else tail(h$history[, 1], 1)))
is_frailty <- function(fit) grepl("^(gamma|gauss):", names(coef(fit)))
kept <- function(fit, values) unname(values[!is_frailty(fit)])
estimates <- function(fit) {
  if (is.null(coef(fit))) return(list(theta = I(thetas(fit)), df = I(fit$df)))
  list(
    names = I(kept(fit, names(coef(fit)))), params = I(kept(fit, coef(fit))),
    se = I(kept(fit, sqrt(diag(fit$var)))), theta = I(thetas(fit)), df = I(fit$df)
  )
}

# With the penalties given, everything can be compared closely.
given <- list(
  case("cohort", "arm + ridge(z1, z2, theta = 20)"),
  case("cohort", "arm + pspline(z1, theta = 0.7)"),
  case("cohort", "arm + z1 + frailty(site, theta = 0.3, sparse = FALSE)"),
  case("cohort", "arm + z1 + frailty(site, theta = 0.3)"),
  case("cohort", "arm + z1 + frailty(site, distribution = 'gaussian', theta = 0.3, sparse = FALSE)"),
  case("cohort", "arm + z1 + frailty(site, dist = 'gauss', theta = 0.3)"),
  case("cohort", "arm + ridge(z1, z2, theta = 5, scale = FALSE) + frailty(site, theta = 0.3)"),
  case("cohort", "arm + ridge(z1, z2, theta = 30) + frailty.gaussian(site, theta = 0.3, sparse = FALSE)"),
  case("cohort", "arm + ridge(z2, theta = 30) + pspline(z1, theta = 0.9, nterm = 5)"),
  case("cohort", "arm + pspline(z1, theta = 0.9, nterm = 5) + frailty(site, theta = 0.3)"),
  case("cohort", "arm + pspline(z1, theta = 0.5, nterm = 4, degree = 2, Boundary.knots = c(-1.5, 1.5))"),
  case("lung", "sex + ridge(age, wt.loss, theta = 40) + strata(ph.ecog > 0) + offset(age / 100)", "Surv(months, status)", weights = "whole"),
  case("lung", "age + wt.loss + strata(sex) + offset(ph.ecog / 3) + frailty(inst, theta = 0.2)", "Surv(months, status)"),
  case("lung", "age + wt.loss + frailty(inst, theta = 0.2)", "Surv(months, status)", "breslow", "whole"),
  case("bladder", "rx + number + frailty(id, theta = 0.8)", "Surv(start, stop, event)"),
  case("bladder", "rx + number + frailty.gaussian(id, theta = 0.8, sparse = FALSE)", "Surv(start, stop, event)"),
  case("heart", "transplant + pspline(age, theta = 0.8, nterm = 4)", "Surv(start, stop, event)"),
  case("pairs", "arm + z + frailty(pair, theta = 0.5)")
)
in_full <- function(case) {
  fit <- fitted_by(case)
  d <- read(case$data)
  first <- 1:10
  answers <- c(case, estimates(fit), list(
    loglik = fit$loglik[2], aic = AIC(fit), tests = unname(summary(fit)$coefficients)
  ))
  # With strata, the residuals of R's penalised fits do not add up to 0.
  if (!grepl("strata", case$formula)) answers$martingale <- unname(residuals(fit)[first])
  if (!is.null(fit$frail)) {
    answers$frailties <- fit$frail[first]
    answers$frailty_se <- sqrt(fit$fvar[first])
  } else if (any(is_frailty(fit))) {
    answers$frailties <- unname(coef(fit)[is_frailty(fit)][first])
    answers$frailty_se <- sqrt(diag(fit$var)[is_frailty(fit)][first])
  }
  # R has no curves for new rows under a frailty. So for every fit that is not sparse they come from
  # a plain one with the same columns, which is given the penalised coefficients and covariance.
  if (is.null(fit$frail) && case$data %in% c("cohort", "bladder", "heart")) {
    columns <- data.frame(x = I(unclass(model.matrix(fit))[, ]))
    plain <- coxph(fit$y ~ x, columns, init = coef(fit), iter.max = 0)
    plain$coefficients[] <- coef(fit)
    plain$var <- fit$var
    answers$times <- unname(quantile(fit$y[, ncol(fit$y) - 1], c(0.3, 0.7))) + 0.001
    curves <- summary(survfit(plain, columns[1:3, , drop = FALSE]), times = answers$times)
    answers$survival <- c(curves$surv)
    answers$lower <- c(curves$lower)
    if (any(is_frailty(fit))) {
      columns_without <- data.frame(x = I(t(replace(columns$x[1, ], is_frailty(fit), 0))))
      answers$lower_without_frailty <- c(summary(survfit(plain, columns_without), times = answers$times)$lower)
    }
    contrast <- sweep(columns$x[1:3, ], 2, columns$x[10, ])
    answers$against_tenth <- c(contrast %*% coef(fit))
    answers$against_tenth_se <- unname(sqrt(diag(contrast %*% fit$var %*% t(contrast))))
  }
  answers
}

# With the penalties chosen: R's own answer, and an exact one unless R's search then breaks down. An
# option for that goes in the place of each @.
chosen <- list(
  case("cohort", "arm + ridge(z1, z2@)"),
  case("cohort", "arm + pspline(z1@)"),
  case("cohort", "arm + z1 + frailty(site@)"),
  case("kidney", "age + sex + frailty(id@)"),
  case("kidney", "age + sex + frailty(id, dist = 'gauss'@)"),
  case("kidney", "age + sex + frailty(id, dist = 'gauss', sparse = FALSE@)"),
  case("kidney", "age + sex + frailty(id, df = 10@)"),
  case("kidney", "age + sex + disease + frailty(id@)"),
  case("kidney", "frailty(id@)"),
  case("cohort", "arm + z1 + frailty(site, dist = 'gauss'@)"),
  case("cohort", "arm + pspline(z1@) + frailty(site@)"),
  case("lung", "sex + pspline(age, 3@) + pspline(wt.loss, df = 2@)"),
  case("veteran", "trt + pspline(age, df = 0@)"),
  case("lung", "age + wt.loss + frailty(inst@)", "Surv(months, status)", "breslow", "whole"),
  case("bladder", "rx + number + frailty(id@)", "Surv(start, stop, event)"),
  case("pairs", "arm + z + frailty(pair@)"),
  case("pairs", "arm + z + frailty(pair, dist = 'gauss'@)")
)
# R's search for a maximum stops when the criterion does, which leaves theta with few digits. So the
# exact answer maximises the criterion over R's fits with theta given.
at_the_maximum <- function(case, ends, option, criterion) {
  given <- function(theta) fitted_by(case, sub("(, df = 0)?@", sprintf(option, theta), case$formula))
  given(optimize(function(theta) criterion(given(theta)), ends, maximum = TRUE, tol = 1e-9)$maximum)
}
exactly <- function(case) {
  if (grepl("df = 0", case$formula)) {
    at_the_maximum(case, c(0.9, 0.9999), ", theta = %.15g, nterm = 15", function(fit) fit$loglik[2] - fit$df[2])
  } else if (grepl("frailty\\(\\w+@", case$formula) && !grepl("pspline|disease", case$formula)) {
    at_the_maximum(case, c(0.001, 1.5), ", theta = %.15g", function(fit) fit$history[[1]]$c.loglik)
  } else {
    fitted_by(case, gsub("@", ", eps = 1e-9", case$formula))
  }
}
by_search <- function(case) {
  exact <- try(suppressWarnings(exactly(case)), silent = TRUE)
  case$formula <- gsub("@", "", case$formula)
  usual <- suppressWarnings(fitted_by(case, control = coxph.control()))
  answers <- c(case, list(usual = estimates(usual)))
  if (!inherits(exact, "try-error")) answers$exact <- estimates(exact)
  answers$marginal_loglik <- tail(usual$history, 1)[[1]]$c.loglik
  answers
}

# R's own predictions, inside and outside a spline's range, and its robust errors.
cohort <- read("cohort")
spline <- coxph(Surv(time, status) ~ arm + pspline(z1, theta = 0.7), cohort, control = tight)
new <- data.frame(arm = c(0, 1, 0, 1), z1 = c(-4, -1, 0.5, 3.5))
terms <- predict(spline, new, type = "terms", se.fit = TRUE)
curves <- summary(survfit(spline, new), times = c(2, 5))
ridged <- coxph(Surv(time, status) ~ arm + ridge(z1, z2, theta = 20), cohort, cluster = site, control = tight)
predictions <- list(
  new = as.list(new), smooth = unname(terms$fit[, 2]), smooth_se = unname(terms$se.fit[, 2]),
  survival = c(curves$surv), upper = c(curves$upper), clustered_se = sqrt(diag(ridged$var)),
  likelihood_ratio = unname(summary(spline)$logtest)
)

result <- list(given = lapply(given, in_full), chosen = lapply(chosen, by_search), predictions = predictions)
writeLines(jsonlite::toJSON(result, digits = I(10), auto_unbox = TRUE, null = "null", na = "null"), "penalties.json")
