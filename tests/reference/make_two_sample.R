# Writes two-sample.json. Run in this folder: Rscript make_two_sample.R
# (needs survival, mvtnorm and jsonlite).
library(survival)
set.seed(1)

read <- function(name, time, group, stratum) {
  d <- read.csv(file.path("data", paste0(name, ".csv")))
  data.frame(time = d[[time]], event = d$status, group = d[[group]] - 1, stratum = d[[stratum]], age = d$age)
}
cases <- list(
  veteran = list(d = read("veteran", "time", "trt", "celltype"), at = 200),
  lung = list(d = read("lung", "months", "sex", "whole"), at = 6),
  kidney = list(d = read("kidney", "time", "sex", "disease"), at = 150)
)

# The weighted sums of observed less expected deaths in group 1, and their covariance.
weighted <- function(d, rho, gamma) {
  times <- sort(unique(d$time[d$event == 1]))
  count <- function(keep) sapply(times, function(t) sum(keep(t)))
  r <- count(function(t) d$time >= t)
  r1 <- count(function(t) d$time >= t & d$group == 1)
  q <- count(function(t) d$time == t & d$event == 1)
  q1 <- count(function(t) d$time == t & d$event == 1 & d$group == 1)
  before <- head(c(1, cumprod(1 - q / r)), -1)
  w <- mapply(function(a, b) before^a * (1 - before)^b, rho, gamma)
  v <- ifelse(r > 1, q * r1 / r * (1 - r1 / r) * (r - q) / (r - 1), 0)
  list(u = colSums(w * (q1 - q * r1 / r)), v = crossprod(w * v, w))
}

maxcombo <- function(parts, rho, gamma) {
  each <- lapply(parts, weighted, rho, gamma)
  v <- Reduce(`+`, lapply(each, `[[`, "v"))
  z <- Reduce(`+`, lapply(each, `[[`, "u")) / sqrt(diag(v))
  # The sum over j of the chance that statistic j is the first outside, which keeps small values exact.
  outside <- function(low, high) {
    rule <- mvtnorm::GenzBretz(maxpts = 2e6, abseps = 0, releps = 1e-5)
    box <- function(j, a, b) {
      if (a == b) return(0)
      part <- cov2cor(v)[1:j, 1:j, drop = FALSE]
      mvtnorm::pmvnorm(c(rep(low, j - 1), a), c(rep(high, j - 1), b), sigma = part, algorithm = rule)[1]
    }
    sum(sapply(seq_along(z), function(j) box(j, -Inf, low) + box(j, high, Inf)))
  }
  list(
    rho = rho, gamma = gamma, z = z, p_value = outside(-max(abs(z)), max(abs(z))),
    p_longer = outside(min(z), Inf), p_shorter = outside(-Inf, max(z))
  )
}

answers <- lapply(cases, function(case) {
  d <- case$d
  curves <- survfit(Surv(time, event) ~ group, d)
  means <- summary(curves, rmean = case$at)$table
  at <- summary(curves, times = case$at)
  test <- survdiff(Surv(time, event) ~ group, d, rho = 1)
  full <- coxph(Surv(time, event) ~ group + age, d)
  fall <- function(b) {
    held <- coxph(Surv(time, event) ~ age + offset(b * group), d)
    2 * (full$loglik[2] - held$loglik[2]) - qchisq(0.95, 1)
  }
  b <- coef(full)[[1]]
  weibull <- survreg(Surv(time, event) ~ group + age, d)
  shape <- function(s) {
    held <- survreg(Surv(time, event) ~ group + age, d, scale = s)
    2 * (weibull$loglik[2] - held$loglik[2]) - qchisq(0.95, 1)
  }
  median <- predict(weibull, data.frame(group = 1, age = 60), type = "quantile", p = 0.5, se.fit = TRUE)
  root <- function(f, a, b) uniroot(f, c(a, b), tol = 1e-11)$root
  list(
    at = case$at,
    peto_z = (test$obs - test$exp)[2] / sqrt(test$var[2, 2]),
    maxcombo = list(
      maxcombo(list(d), c(0, 0, 1, 1), c(0, 1, 0, 1)),
      maxcombo(list(d), c(0, 0, 0.5), c(0, 0.5, 0.5))
    ),
    stratified = maxcombo(split(d, d$stratum), c(0, 0, 1, 1), c(0, 1, 0, 1)),
    restricted_mean = c(diff(means[, "rmean"]), sqrt(sum(means[, "se(rmean)"]^2))),
    survival = c(diff(at$surv), sqrt(sum(at$std.err^2))),
    cox_ratio = summary(full)$logtest,
    weibull_ratio = 2 * (weibull$loglik[2] - survreg(Surv(time, event) ~ 1, d, dist = "exponential")$loglik[2]),
    cox_profile = c(root(fall, b - 3, b), root(fall, b, b + 3)),
    sigma_profile = c(root(shape, weibull$scale / 1.5, weibull$scale), root(shape, weibull$scale, 2 * weibull$scale)),
    median = c(median$fit, median$se.fit)
  )
})
jsonlite::write_json(answers, "two-sample.json", digits = 11, auto_unbox = TRUE)
