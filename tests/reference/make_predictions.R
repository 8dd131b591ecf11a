# Writes predictions.json. Run in this folder, after make_competing.R:
# Rscript make_predictions.R (needs survival, cmprsk, riskRegression and jsonlite).
library(survival)
suppressMessages(library(riskRegression))
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
answers <- list(versions = lapply(
  c(survival = "survival", cmprsk = "cmprsk", riskRegression = "riskRegression"),
  function(name) as.character(packageVersion(name))
))

# Sixty subjects with tied times, strata, late entry and fractional weights.
d <- read.csv("data/mgus2.csv")[1:60, ]
d$time <- ceiling(d$time / 6)
d$entry <- pmin(floor(d$entry / 6), d$time - 1)
d$event <- 1 * (d$cause > 0)
new <- data.frame(age = c(60, 75, 85), z = c(0.5, 2, 1), stratum = c(0, 1, 0))
times <- c(0.5, 4, 11.5, 100)

for (ties in c("efron", "breslow")) {
  fit <- coxph(Surv(entry, time, event) ~ age + z + strata(stratum), d, weights = part, ties = ties, control = tight)
  curves <- lapply(1:3, function(i) survfit(fit, new[i, ]))
  # The area under the steps of R's curve, from 0.
  area <- function(curve, tau) sum(c(1, curve$surv) * diff(pmin(c(0, curve$time, Inf), tau)))
  answers[[ties]] <- list(
    survival = t(sapply(curves, function(curve) summary(curve, times, extend = TRUE)$surv)),
    restricted_mean = t(sapply(curves, function(curve) sapply(times, area, curve = curve))),
    martingale = unname(resid(fit)),
    deviance = unname(resid(fit, "deviance", weighted = FALSE)),
    score = unname(resid(fit, "score")),
    dfbeta = unname(resid(fit, "dfbeta"))
  )
}

fit <- survreg(Surv(time, event) ~ age + z, d, weights = part, control = survreg.control(rel.tolerance = 1e-13))
weibull <- function(t, eta) 1 - psurvreg(t, eta, fit$scale)
eta <- unname(predict(fit, new, type = "lp"))
area <- function(tau, eta) integrate(weibull, 0, tau, eta = eta, rel.tol = 1e-12)$value
answers$weibull <- list(
  linear_predictor = eta,
  survival = t(sapply(eta, weibull, t = times)),
  restricted_mean = t(sapply(eta, function(one) sapply(times, area, eta = one))),
  cox_snell = unname(-log(weibull(d$time, predict(fit, type = "lp"))))
)

fit <- cmprsk::crr(d$time, d$cause, d[c("age", "z")], failcode = 2, gtol = 1e-12, maxiter = 50)
steps <- predict(fit, as.matrix(new[c("age", "z")]))
answers$fine_gray <- t(rbind(0, steps[, -1])[findInterval(times, steps[, 1]) + 1, ])

# Scores of a given risk, with and without ties in the times and in the risks.
cohort <- read.csv("data/cohort.csv")
for (tied in c(FALSE, TRUE)) {
  rows <- cohort
  if (tied) {
    rows$time <- ceiling(2 * rows$time) / 2
    rows$z1 <- round(rows$z1)
  }
  at <- c(1, 2.5, 4)
  risk <- 1 - exp(-outer(exp(0.5 * rows$z1 - 0.3 * rows$arm), 0.15 * at))
  scores <- Score(list(risk), Hist(time, status) ~ 1, rows, times = at, null.model = FALSE)
  columns <- function(table, name) unname(as.matrix(as.data.frame(table)[c(name, "se", "lower", "upper")]))
  answers[[if (tied) "tied_scores" else "scores"]] <- list(
    brier_score = columns(scores$Brier$score, "Brier"), auc = columns(scores$AUC$score, "AUC")
  )
}
jsonlite::write_json(answers, "predictions.json", digits = 12, auto_unbox = TRUE, na = "null")
