# The study of morris.py as the usual R loop. It prints each mean and its Monte Carlo error.
library(survival)
set.seed(1)
trial <- function(gamma, n = 300) {
  x <- rbinom(n, 1, 0.5)
  life <- (rexp(n) / (0.1 * exp(-0.5 * x)))^(1 / gamma)
  y <- Surv(pmin(life, 5), life <= 5)
  exponential <- survreg(y ~ x, dist = "exponential")
  weibull <- survreg(y ~ x)
  cox <- coxph(y ~ x)
  ratio <- -coef(weibull)[2] / weibull$scale
  slope <- c(0, -1 / weibull$scale, -ratio)
  c(-coef(exponential)[2], ratio, coef(cox),
    vcov(exponential)[2, 2], slope %*% vcov(weibull) %*% slope, vcov(cox))
}
found <- lapply(c(1, 1.5), function(gamma) replicate(1600, trial(gamma)))
error <- function(rows) apply(rows, 1, sd) / sqrt(1600)
for (cell in found) cat(paste0(rowMeans(cell[1:3, ]), ",", error(cell[1:3, ]), "\n"), sep = "")
for (cell in found) {
  se <- sqrt(rowMeans(cell[4:6, ]))
  cat(paste0(se, ",", error(cell[4:6, ]) / (2 * se), "\n"), sep = "")
}
