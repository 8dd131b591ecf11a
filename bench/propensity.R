# The study of propensity.py as the usual R loop. It prints the estimates' mean and standard
# deviation, each with its Monte Carlo error. The robust error ignores the first stage, so it is
# that standard deviation which the other script's error must match.
library(survival)
set.seed(1)
replicates <- 2000
trial <- function(n = 500) {
  z <- matrix(rnorm(2 * n), n)
  arm <- rbinom(n, 1, plogis(z %*% c(0.5, 0.4)))
  life <- rexp(n, 0.1 * exp(-0.5 * arm + z %*% c(0.6, 0.4)))
  propensity <- glm.fit(cbind(1, z), arm, family = binomial())$fitted.values
  weights <- 1 / ifelse(arm == 1, propensity, 1 - propensity)
  fit <- coxph(Surv(pmin(life, 10), life <= 10) ~ arm, weights = weights, robust = TRUE)
  c(coef(fit), sqrt(vcov(fit)))
}
estimates <- replicate(replicates, trial())[1, ]
spread <- sd(estimates)
cat(paste0(c(mean(estimates), spread), ",", spread / sqrt(c(1, 2) * replicates), "\n"), sep = "")
