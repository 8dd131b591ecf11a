# The study of study.py as the usual R loop. It prints each mean and its Monte Carlo error.
library(survival)
set.seed(1)
trial <- function(n) {
  arm <- rbinom(n, 1, 0.5)
  age <- rnorm(n)
  life <- rweibull(n, 1.5, exp(0.4 * arm - 0.2 * age))
  loss <- rexp(n, 0.3)
  time <- pmin(life, loss)
  event <- life <= loss
  cox <- coxph(Surv(time, event) ~ arm + age)
  aft <- survreg(Surv(time, event) ~ arm + age, dist = "loglogistic")
  c(coef(aft)[2], sqrt(vcov(aft)[2, 2]), coef(cox)[1], sqrt(vcov(cox)[1, 1]))
}
for (n in c(50, 100, 200, 300, 500)) {
  found <- replicate(1000, trial(n))
  cat(paste0(rowMeans(found), ",", apply(found, 1, sd) / sqrt(1000), "\n"), sep = "")
}
