# Writes glm.json and data/glm.csv. Run in this folder: Rscript make_glm.R (needs jsonlite and sandwich).
set.seed(1)
n <- 120
d <- data.frame(x = round(rnorm(n), 3), g = sample(c("a", "b", "c"), n, TRUE), site = rep(1:20, 6))
d$exposure <- round(runif(n, 0.5, 4), 2)
d$whole <- sample(1:3, n, TRUE)
d$part <- round(runif(n, 0.3, 2), 2)
eta <- 0.25 * d$x + 0.3 * (d$g == "b")
d$binary <- rbinom(n, 1, plogis(eta - 0.6))
d$size <- sample(2:9, n, TRUE)
d$wins <- rbinom(n, d$size, plogis(eta - 0.6))
d$count <- rpois(n, 2 * d$exposure * exp(eta))
d$level <- round(3 * exp(eta) + rnorm(n, sd = 0.6), 3)
d$pseudo <- round(plogis(eta) + rnorm(n, sd = 0.3), 3)
write.csv(d, "data/glm.csv", row.names = FALSE)

case <- function(formula, family, link, weights = NULL) {
  list(formula = formula, family = family, link = link, weights = weights)
}
cases <- c(
  lapply(c("logit", "probit", "cloglog", "log", "identity"), function(l) case("binary ~ x + g", "binomial", l)),
  lapply(c("log", "identity", "sqrt"), function(l) case("count ~ x + g", "poisson", l)),
  lapply(c("identity", "log", "inverse"), function(l) case("level ~ x + g", "gaussian", l)),
  lapply(c("logit", "probit", "cloglog"), function(l) case("pseudo ~ x + g", "gaussian", l)),
  list(
    case("cbind(wins, size - wins) ~ x + g", "binomial", "logit"),
    case("cbind(wins, size - wins) ~ x + g", "binomial", "probit", "whole"),
    case("I(wins / size) ~ x + g", "binomial", "logit", "size"),
    case("binary ~ x + g + offset(log(exposure))", "binomial", "cloglog"),
    case("binary ~ x + g", "binomial", "logit", "part"),
    case("count ~ x + g + offset(log(exposure))", "poisson", "log", "whole"),
    case("count ~ x + g + offset(log(exposure))", "poisson", "log", "part"),
    case("count ~ 0 + x + exposure", "poisson", "log"),
    case("level ~ x + g + offset(exposure)", "gaussian", "identity", "part"),
    case("level ~ 0 + x + exposure", "gaussian", "identity")
  )
)

# R stops when the deviance settles, which leaves only half the digits under a link that is not
# canonical. So this takes a fixed number of further Fisher scoring steps.
polished <- function(fit, weights, x = model.matrix(fit)) {
  beta <- coef(fit)
  for (step in 1:40) {
    eta <- c(x %*% beta) + if (is.null(fit$offset)) 0 else fit$offset
    mu <- fit$family$linkinv(eta)
    slope <- fit$family$mu.eta(eta)
    beta <- beta + lm.wfit(x, (fit$y - mu) / slope, weights * slope^2 / fit$family$variance(mu))$coefficients
  }
  beta
}

answers <- function(this) {
  family <- get(this$family)(link = make.link(this$link))
  w <- if (is.null(this$weights)) rep(1, n) else d[[this$weights]]
  fit_with <- function(w, start = NULL, formula = as.formula(this$formula)) {
    environment(formula) <- environment()
    refit <- function(start) suppressWarnings(glm(formula, family, d, weights = w, start = start))
    fit <- refit(start)
    refit(polished(fit, fit$prior.weights))
  }
  # R's own start fails under some links, so these begin at a constant mean.
  needs_start <- this$link != get(this$family)()$link && !grepl("offset", this$formula)
  typical <- if (grepl("count|level", this$formula)) 4 else 0.4
  start_of <- function(k) if (needs_start) c(family$linkfun(typical), rep(0, k - 1))
  fit <- fit_with(w, start_of(4))
  without_x <- fit_with(w, start_of(3), update(as.formula(this$formula), . ~ . - x))

  x <- model.matrix(fit)

  # The sandwich is the sum of squares of each weight times the estimate's derivative in it.
  influence <- t(sapply(1:n, function(i) {
    nudged <- function(h) polished(fit, fit$prior.weights * (1 + h * (1:n == i)), x)
    (nudged(1e-4) - nudged(-1e-4)) / 2e-4
  }))
  predicted <- predict(fit, d[1:3, ], se.fit = TRUE)
  # Rao's statistic, from the expected information at the smaller model.
  mu <- fitted(without_x)
  slope <- family$mu.eta(without_x$linear.predictors)
  score <- crossprod(x, fit$prior.weights * (fit$y - mu) * slope / family$variance(mu))
  information <- crossprod(x * fit$prior.weights * slope^2 / family$variance(mu), x)
  c(this, list(
    params = unname(coef(fit)), cov = unname(vcov(fit)), p_value = unname(summary(fit)$coefficients[, 4]),
    sandwich = unname(crossprod(influence)), by_site = unname(crossprod(rowsum(influence, d$site))),
    vcovHC = unname(sandwich::vcovHC(fit, "HC0")),
    loglik = c(logLik(fit)), aic = AIC(fit), deviance = deviance(fit), lr = 2 * c(logLik(fit) - logLik(without_x)),
    rao = c(crossprod(score, solve(information, score))) / summary(without_x)$dispersion,
    eta = unname(predicted$fit), eta_se = unname(predicted$se.fit), fitted = unname(fitted(fit)[1:5]),
    residuals = sapply(c("deviance", "pearson", "response"), function(k) unname(residuals(fit, k)[1:5]), simplify = FALSE)
  ))
}

# The profile interval of x in the logistic model, with x as an offset.
best <- glm(binary ~ x + g, binomial, d, control = list(epsilon = 1e-14))
fall <- function(b) deviance(glm(binary ~ g + offset(b * x), binomial, d, control = list(epsilon = 1e-14))) - deviance(best) - qchisq(0.95, 1)
profile <- sapply(c(-2, 2), function(side) uniroot(fall, sort(coef(best)["x"] + c(0, side)), tol = 1e-12)$root)
without <- t(sapply(1:n, function(i) coef(glm(binary ~ x + g, binomial, d[-i, ], control = list(epsilon = 1e-14)))))
jackknife <- unname(cov(without) * (n - 1)^2 / n)

result <- list(cases = lapply(cases, answers), profile = profile, jackknife = jackknife)
writeLines(jsonlite::toJSON(result, digits = I(11), auto_unbox = TRUE, null = "null"), "glm.json")
