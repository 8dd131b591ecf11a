# Writes competing.json and three data sets. Run in this folder: Rscript make_competing.R
# (needs survival, cmprsk and jsonlite).
library(survival)
library(cmprsk)

# Each has a time with ties, a cause (0 is censoring), a group, two covariates and a stratum.
sets <- list(
  mgus2 = with(mgus2, data.frame(
    time = ifelse(pstat == 1, ptime, futime), cause = ifelse(pstat == 1, 1, 2 * death),
    group = sex, age, z = mspike, stratum = 1 * (dxyr > 1984)
  )),
  pbc = with(pbc, data.frame(
    time = ceiling(time / 30), cause = c(0, 2, 1)[status + 1],
    group = edema, age = round(age), z = bili, stratum = sex
  )),
  transplant = with(transplant, data.frame(
    time = futime + 1, cause = as.integer(event) - 1, group = as.character(abo), age, z = year - 1990, stratum = sex
  ))
)

one <- function(d, name) {
  d <- na.omit(d)
  i <- seq_len(nrow(d))
  d <- transform(d, part = 0.5 + i %% 4 / 3, entry = floor(time * (i %% 3) / 4), family = i %/% 3)
  write.csv(d, file.path("data", paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
  d <- transform(d, state = factor(cause), id = i)
  times <- unname(round(quantile(d$time, c(0.2, 0.5, 0.8))))
  new <- data.frame(age = c(45, 70), z = c(1, 2.5))

  curves <- function(fit) {
    at <- summary(fit, times = times, extend = TRUE)
    lapply(at[c("pstate", "std.err", "lower", "upper")], function(a) a[, -1])
  }
  # survival 3.5 ignores clusters in a multi-state curve, so this differentiates by their weights.
  clustered <- function() {
    at <- function(w) summary(survfit(Surv(time, state) ~ 1, d, weights = w, se.fit = FALSE), times = times)$pstate[, -1]
    slopes <- lapply(unique(d$family), function(k) (at(1 + 1e-4 * (d$family == k)) - at(1 - 1e-4 * (d$family == k))) / 2e-4)
    p <- at(rep(1, nrow(d)))
    se <- sqrt(Reduce(`+`, lapply(slopes, `^`, 2)))
    list(pstate = p, std.err = se, lower = p * exp(-qnorm(0.975) * se / p), upper = p * exp(qnorm(0.975) * se / p))
  }
  gray <- function(...) cuminc(d$time, d$cause, d$group, ...)$Tests[, c("stat", "pv", "df")]
  regression <- function(cause) {
    fit <- crr(d$time, d$cause, d[c("age", "z")], failcode = cause, gtol = 1e-13, maxiter = 50)
    steps <- predict(fit, as.matrix(new))
    list(
      params = fit$coef, cov = fit$var, information = fit$inf, loglik = fit$loglik,
      incidence = rbind(0, steps[, -1])[findInterval(times, steps[, 1]) + 1, ]
    )
  }
  hazards <- coxph(Surv(time, state) ~ age + z, d, id = id, ties = "breslow")
  predicted <- summary(survfit(hazards, new), times = times)$pstate
  list(
    times = times,
    groups = curves(survfit(Surv(time, state) ~ group, d)),
    weights = curves(survfit(Surv(time, state) ~ 1, d, weights = part)),
    entry = curves(survfit(Surv(entry, time, state) ~ 1, d, id = id)),
    cluster = clustered(),
    gray = list(plain = gray(), rho = gray(rho = 1), strata = gray(strata = d$stratum)),
    fine_gray = lapply(1:2, regression),
    predicted = aperm(predicted[, , -1], c(2, 1, 3))
  )
}
jsonlite::write_json(Map(one, sets, names(sets)), "competing.json", digits = 11, auto_unbox = TRUE, na = "null")
