# The study of examples/illness_death.py as an R loop. It prints each mean and its Monte Carlo error.
# With the argument "by-hand", a log-rank test that allows no ties takes the place of survdiff.
# The draws are vectorised, a trial is not tested once it has stopped, and the boundaries are given.
by_hand <- identical(commandArgs(TRUE), "by-hand")
if (!by_hand) library(survival)
set.seed(1)
replicates <- 5000
deaths <- c(160, 240, 320)
bounds <- c(2.962588, 2.359018, 2.014084)
blocks <- combn(4, 2, function(treated) 1:4 %in% treated)

z_by_survdiff <- function(time, event, arm) {
  test <- survdiff(Surv(time, event) ~ arm)
  (test$obs[2] - test$exp[2]) / sqrt(test$var[2, 2])
}
z_by_hand <- function(time, event, arm) {
  latest_first <- order(time, decreasing = TRUE)
  arm <- arm[latest_first]
  event <- event[latest_first]
  share <- (cumsum(arm) / seq_along(arm))[event]
  sum(arm[event] - share) / sqrt(sum(share * (1 - share)))
}
logrank_z <- if (by_hand) z_by_hand else z_by_survdiff

trial <- function(hazard_ratio, n = 500) {
  entry <- sort(runif(n, 0, 24))
  arm <- as.vector(blocks[, sample.int(6, n / 4, replace = TRUE)])
  ratio <- ifelse(arm, hazard_ratio, 1)
  loss <- rexp(n, 0.004)
  progression <- rexp(n, 0.09 * ratio)
  pfs <- pmin(progression, rexp(n, 0.02 * ratio))
  os <- pfs + (progression == pfs) * rweibull(n, 1.3, 12)
  event_dates <- function(life) ifelse(life <= loss, entry + life, Inf)
  z_on <- function(date, life) {
    enrolled <- entry < date
    time <- pmin(life, loss, date - entry)
    logrank_z(time[enrolled], (event_dates(life) <= date)[enrolled], arm[enrolled])
  }
  pfs_date <- sort(event_dates(pfs), partial = 220)[220]
  dates <- sort(event_dates(os), partial = deaths)[deaths]
  pfs_wins <- z_on(pfs_date, pfs) < qnorm(0.025)
  stops <- logical(3)
  if (pfs_wins) for (k in 1:3) {
    stops[k] <- z_on(dates[k], os) < -bounds[k]
    if (stops[k]) break
  }
  c(pfs_wins, stops, pfs_date, dates[3])
}

for (hazard_ratio in c(1, 0.65)) {
  found <- replicate(replicates, trial(hazard_ratio))
  cat(paste0(rowMeans(found), ",", apply(found, 1, sd) / sqrt(replicates), "\n"), sep = "")
}
