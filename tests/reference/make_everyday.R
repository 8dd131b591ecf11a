# Writes everyday.json and data/pbcseq.csv. Run in this folder, after make_competing.R:
# Rscript make_everyday.R (needs survival and jsonlite).
library(survival)
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13)

# Firth's estimate and profile interval, by direct search over R's own likelihood and information.
firth <- function(formula, d) {
  penalised <- function(b) {
    at <- coxph(formula, d, init = b, iter.max = 0)
    at$loglik[1] - 0.5 * log(det(at$var))
  }
  slope <- function(b, j) {
    h <- 1e-3 * (1:2 == j)
    (8 * (penalised(b + h) - penalised(b - h)) - penalised(b + 2 * h) + penalised(b - 2 * h)) / 12e-3
  }
  score <- function(b) c(slope(b, 1), slope(b, 2))
  b <- optim(c(0, 0), function(b) -penalised(b), function(b) -score(b), method = "BFGS")$par
  for (step in 1:4) b <- b - solve(optimHess(b, penalised, score), score(b))
  profile <- function(a) optimize(function(c) penalised(c(a, c)), b[2] + c(-2, 2), maximum = TRUE, tol = 1e-8)$objective
  fall <- function(a) 2 * (penalised(b) - profile(a)) - qchisq(0.95, 1)
  ends <- sapply(c(-8, 8), function(far) uniroot(fall, sort(b[1] + c(0, far)), tol = 1e-9)$root)
  list(
    params = b, cov = coxph(formula, d, init = b, iter.max = 0)$var, loglik = penalised(b),
    interval = ends, ratio = 2 * (penalised(b) - profile(0))
  )
}

one <- function(name) {
  d <- transform(read.csv(file.path("data", paste0(name, ".csv"))), status = 1 * (cause == 1))
  times <- unname(round(quantile(d$time, c(0.2, 0.5, 0.8))))
  new <- data.frame(age = c(45, 70), z = c(1, 2.5))
  plain <- coxph(Surv(time, status) ~ age + z, d, control = tight)
  within <- coxph(Surv(time, status) ~ age + z + strata(stratum), d, control = tight)
  agreement <- function(fit) with(concordance(fit), c(concordance, sqrt(var)))
  parametric <- function(formula, dist) {
    fit <- survreg(formula, d, dist = dist, control = survreg.control(rel.tolerance = 1e-13))
    list(params = coef(fit), se = sqrt(diag(vcov(fit))), scale = fit$scale, loglik = fit$loglik[2])
  }
  mean_curve <- function(value) rowMeans(summary(survfit(plain, transform(d, z = value)), times = times)$surv)
  pieces <- survSplit(Surv(time, status) ~ ., d, cut = times, episode = "episode")
  rates <- glm(
    status ~ age + z + factor(episode) + offset(log(time - tstart)), poisson, pieces,
    control = glm.control(1e-13)
  )
  curve <- function(fit) {
    at <- findInterval(times, fit$time)
    list(survival = fit$surv[at], se = summary(fit, times = times)$std.err, se_hazard = fit$std.chaz[at])
  }
  list(
    times = times,
    concordance = list(
      plain = agreement(plain), strata = agreement(within),
      entry = agreement(coxph(Surv(entry, time, status) ~ age + z + strata(stratum), d, weights = part)),
      cluster = agreement(coxph(Surv(time, status) ~ age + z, d, cluster = family)),
      weibull = agreement(survreg(Surv(time, status) ~ age + z, d))
    ),
    nested = unlist(anova(update(plain, . ~ age), update(plain, . ~ . + factor(group)))[2, 2:4]),
    scaled_schoenfeld = residuals(within, "scaledsch"),
    from_zero = predict(plain, new, reference = "zero", se.fit = TRUE),
    from_mean = predict(plain, new, reference = "sample", se.fit = TRUE),
    standardised = rbind(mean_curve(1), mean_curve(2.5)),
    strata = parametric(Surv(time, status) ~ age + z + strata(stratum), "weibull"),
    logistic = parametric(Surv(time, status) ~ age + z, "logistic"),
    split = list(rows = nrow(pieces), first = unname(as.matrix(head(pieces[c("tstart", "time", "status", "episode")], 40)))),
    piecewise = list(params = coef(rates), cov = vcov(rates)),
    cluster = curve(survfit(Surv(entry, time, status) ~ 1, d, cluster = family, robust = TRUE)),
    firth = firth(Surv(time, status) ~ I(z > 2) + I(age / 10), head(d, 150))
  )
}
answers <- sapply(c("mgus2", "pbc", "transplant"), one, simplify = FALSE)

separated <- data.frame(time = c(1, 2, 2, 3, 5, 6, 7, 9), status = c(1, 1, 1, 1, 0, 1, 0, 1), a = rep(1:0, each = 4), b = c(1, 4, 2, 2, 3, 1, 5, 2))
answers$separated <- c(list(data = as.list(separated)), firth(Surv(time, status) ~ a + b, separated))

visits <- subset(pbcseq, id <= 60, c(id, futime, status, day, bili, chol))
write.csv(visits, "data/pbcseq.csv", row.names = FALSE)
subjects <- subset(visits, day == 0, c(id, futime, status))
merged <- tmerge(subjects[c("id", "status")], subjects, id = id, died = event(futime, 1 * (status == 2)))
merged <- tmerge(merged, visits, id = id, bili = tdc(day, bili), chol = tdc(day, chol))
answers$merged <- unname(as.matrix(merged[c("id", "tstart", "tstop", "died", "bili", "chol")]))
jsonlite::write_json(answers, "everyday.json", digits = 11, auto_unbox = TRUE, na = "null")
