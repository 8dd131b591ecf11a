# Writes weights-and-subjects.json. Run it in this folder: Rscript make_weights_and_subjects.R
library(survival)
library(jsonlite)

set.seed(21)
n <- 60
d <- data.frame(arm = rep(0:1, n / 2), x = round(rnorm(n), 2), w = round(runif(n, 0.3, 3), 2))
d$time <- ceiling(4 * pmin(rexp(n, 0.3 * exp(0.5 * d$x - 0.4 * d$arm)), runif(n, 2, 9))) / 4
d$cause <- sample(0:2, n, TRUE, c(0.2, 0.5, 0.3))
d$status <- 1 * (d$cause > 0)
d$entry <- floor(4 * d$time * runif(n, 0, 0.6)) / 4
d$stratum <- rep(0:1, each = n / 2)
d$three <- rep(0:2, n / 3)
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 50)

# Each row's weight times the statistic's derivative in it, by central differences.
influence <- function(statistic) {
  moved <- function(i, step) statistic(transform(d, w = w * (1 + step * (seq_len(n) == i))))
  rbind(sapply(seq_len(n), function(i) (moved(i, 1e-4) - moved(i, -1e-4)) / 2e-4))
}
robust <- function(statistic) {
  list(estimate = statistic(d), se = sqrt(rowSums(influence(statistic)^2)))
}

curve <- function(e, late) {
  if (late) survfit(Surv(entry, time, status) ~ 1, e, weights = w, robust = FALSE)
  else survfit(Surv(time, status) ~ 1, e, weights = w, robust = FALSE)
}
at <- function(fit, time) c(1, fit$surv)[1 + sum(fit$time <= time)]
area <- function(fit, tau) sum(diff(c(0, pmin(fit$time, tau), tau)) * c(1, fit$surv))
between_arms <- function(measure, time, late) {
  function(e) measure(curve(e[e$arm == 1, ], late), time) - measure(curve(e[e$arm == 0, ], late), time)
}
# Deaths come before censorings at a tie, so they leave a little earlier.
censoring <- function(e) curve(transform(e, time = time - status / 100, status = 1 - status), FALSE)

rscore <- function(formula) coxph(formula, d, weights = w, cluster = seq_len(n), ties = "breslow")$rscore[1]

# Arm 1's observed less expected events at each time: for the log-rank test, and for Gray's.
death_times <- sort(unique(d$time[d$status == 1]))
excess <- function(e) {
  sapply(death_times, function(t) {
    died <- e$w * (e$time == t & e$status == 1)
    sum(died * e$arm) - sum(died) * weighted.mean(e$arm[e$time >= t], e$w[e$time >= t])
  })
}
before <- sapply(death_times, function(t) at(curve(d, FALSE), t - 0.01))
fleming_harrington <- rbind(1, 1 - before, before, before * (1 - before))
gray <- function(e) {
  waiting <- function(g, t) {
    fit <- survfit(Surv(time, factor(cause, 0:2)) ~ 1, e[e$arm == g, ], weights = w)
    state <- rbind(c(1, 0, 0), fit$pstate)[1 + sum(fit$time < t), ]
    at_risk <- sum(e$w[e$arm == g & e$time >= t])
    if (at_risk > 0) at_risk * (1 - state[2]) / state[1] else 0
  }
  sum(sapply(unique(e$time[e$cause == 1]), function(t) {
    died <- e$w * (e$time == t & e$cause == 1)
    sum(died * e$arm) - sum(died) * waiting(1, t) / (waiting(0, t) + waiting(1, t))
  }))
}
gray_test <- robust(gray)
combo <- influence(function(e) drop(fleming_harrington %*% excess(e)))

cox <- function(e, k = 1:2, ties = "efron") {
  coxph(Surv(time, cause %in% k) ~ arm + x, e, weights = w, robust = FALSE, control = tight, ties = ties, model = TRUE)
}
hazard <- function(fit, rows, time) {
  curves <- survfit(fit, rows, se.fit = FALSE)
  rbind(0, cbind(curves$cumhaz))[1 + findInterval(time, curves$time), ]
}
row <- data.frame(arm = 1, x = 0.5)
# The rows that are averaged over keep their weights: the errors take the covariates as fixed.
standardised <- function(e) {
  mean_of <- function(g) weighted.mean(exp(-hazard(cox(e), transform(d, arm = g), 3)), d$w)
  mean_of(1) - mean_of(0)
}
cox_incidence <- function(e) {
  times <- c(0, death_times[death_times <= 3])
  steps <- sapply(1:2, function(k) diff(hazard(cox(e, k), row, times)))
  colSums(-diff(exp(-cumsum(c(0, rowSums(steps))))) * steps / rowSums(steps))
}
exponential_incidence <- function(e) {
  rates <- sapply(1:2, function(k) {
    fit <- glm(cause == k ~ arm + x + offset(log(time)), quasipoisson, e, weights = w, epsilon = 1e-14)
    predict(fit, cbind(row, time = 1), type = "response")
  })
  unname(rates / sum(rates) * (1 - exp(-3 * sum(rates))))
}

# The robust score test of x, with arm in the model, from the score residuals at the smaller fit.
small <- coxph(Surv(time, status) ~ arm, d, weights = w, control = tight)
null <- coxph(Surv(time, status) ~ arm + x, d, weights = w, robust = FALSE, init = c(coef(small), 0), iter.max = 0)
information <- solve(null$var)
efficient <- residuals(null, "score", weighted = TRUE) %*% c(-information[2, 1] / information[1, 1], 1)

stanford <- read.csv("../../jaxsurv/data/files/stanford-heart.csv")
fours <- (seq_len(nrow(stanford)) - 1) %/% 4
by_subject <- function(formula, data) {
  fit <- coxph(formula, data, id = id, control = tight)
  robust <- coxph(formula, data, id = id, control = tight, robust = TRUE)
  list(default = vcov(fit), sandwich = vcov(robust), score = robust$rscore[1])
}
bladder_rows <- read.csv("data/bladder.csv")
recurrences <- summary(survfit(Surv(start, stop, event) ~ 1, bladder_rows, id = id), times = c(10, 30))

write_json(
  list(
    data = d,
    survival_difference = robust(between_arms(at, 3, FALSE)),
    restricted_mean_difference = robust(between_arms(area, 3.1, FALSE)),
    late_survival_difference = robust(between_arms(at, 3, TRUE)),
    late_restricted_mean_difference = robust(between_arms(area, 3.1, TRUE)),
    restricted_mean = robust(function(e) area(curve(e, TRUE), 3.1)),
    censoring = robust(function(e) at(censoring(e), 3)),
    logrank = list(
      plain = rscore(Surv(time, status) ~ arm),
      three = rscore(Surv(entry, time, status) ~ factor(three) + strata(stratum))
    ),
    maxcombo = list(
      z = drop(fleming_harrington %*% excess(d)) / sqrt(rowSums(combo^2)),
      correlation = cov2cor(combo %*% t(combo))
    ),
    gray_z = gray_test$estimate / gray_test$se,
    cox_hazard = list(
      efron = robust(function(e) hazard(cox(e), row, 3)),
      breslow = robust(function(e) hazard(cox(e, ties = "breslow"), row, 3))
    ),
    standardised = robust(standardised),
    incidence = list(cox = robust(cox_incidence), exponential = robust(exponential_incidence)),
    score_of_x = sum(efficient)^2 / sum(efficient^2),
    stanford_score = coxph(Surv(time, status) ~ age, stanford, cluster = fours)$rscore[1],
    heart = by_subject(Surv(start, stop, event) ~ age + transplant, read.csv("data/heart.csv")),
    bladder = by_subject(Surv(start, stop, event) ~ rx + number, bladder_rows),
    recurrences = list(estimate = recurrences$cumhaz, se = recurrences$std.chaz)
  ),
  "weights-and-subjects.json",
  digits = NA, auto_unbox = TRUE, dataframe = "columns"
)
