# Writes histories.json and data/reversible.csv. Run in this folder: Rscript make_histories.R
# (needs survival and jsonlite).
library(survival)
set.seed(24)
states <- c("well", "ill", "dead")

# Illness comes and goes. Times are tied on a grid, half enter late, and some start out ill.
history <- function(id) {
  now <- if (runif(1) < 0.5) 0 else sample(1:12, 1) / 4
  end <- now + sample(4:40, 1) / 4
  state <- if (runif(1) < 0.3) "ill" else "well"
  rows <- NULL
  while (state != "dead" && now < end) {
    stop <- now + ceiling(4 * rexp(1, if (state == "well") 0.4 else 0.8)) / 4
    to <- if (runif(1) < 0.25) "dead" else setdiff(states[1:2], state)
    rows <- rbind(rows, data.frame(
      id, start = now, stop = min(stop, end), state, to = if (stop > end) "censor" else to
    ))
    now <- stop
    state <- to
  }
  cbind(rows, arm = id %% 2, site = (id %/% 2) %% 9, w = round(runif(1, 0.3, 3), 2))
}
d <- do.call(rbind, lapply(1:90, history))
write.csv(d, "data/reversible.csv", row.names = FALSE, quote = FALSE)
d$to <- factor(d$to, c("censor", states))
d$state <- factor(d$state, states)
times <- c(0.25, 1.1, 3, 7.6)
tau <- 7.6

# survfit's answers, and the errors that follow from differentiating its estimates in the weights.
# Each table has a row for each time, and a last row for the time in each state up to tau.
# In 3.5-3, survfit ignores cluster=, and leaves out the error in the initial shares unless it is
# given influence = TRUE. With that, its own errors are those of the derivatives by subject, but
# for a time in state with weights: that error leaves them out, and falls tenfold if they all rise so.
curves <- function(d, w = rep(1, nrow(d))) {
  fit <- function(w, ...) {
    d$case <- w
    survfit(Surv(start, stop, to) ~ 1, d, id = id, istate = state, weights = case, ...)
  }
  read <- function(f, of_curve, of_area) {
    k <- match(states, f$states)
    area <- summary(f, rmean = tau)$table[k, of_area]
    unname(rbind(summary(f, times = times)[[of_curve]][, k], area))
  }
  estimates <- function(w) read(fit(w), "pstate", "rmean")
  ids <- unique(d$id)
  influence <- sapply(ids, function(i) {
    step <- 1e-5 * w * (d$id == i)
    (estimates(w + step) - estimates(w - step)) / 2e-5
  })
  se <- function(unit) matrix(sqrt(colSums(rowsum(t(influence), unit)^2)), ncol = 3)
  f <- fit(w, influence = TRUE)
  own <- summary(f, times = times)
  k <- match(states, f$states)
  list(
    estimate = read(f, "pstate", "rmean"), se = read(f, "std.err", "se(rmean)"),
    lower = own$lower[, k], upper = own$upper[, k],
    derivative_se = se(ids), derivative_se_by_site = se(d$site[match(ids, d$id)])
  )
}
out <- list(
  times = times, tau = tau,
  plain = curves(d),
  weighted = unname(lapply(split(d, d$arm), function(part) curves(part, part$w))),
  transitions = unclass(table(d$state, d$to))[, states]
)

# A Cox model for each transition, as one multi-state fit. Its default is Efron's rule for ties.
# (In 3.5-3 it takes Breslow's whenever ties= is given.)
fit <- coxph(Surv(start, stop, to) ~ arm, d, id = id, istate = state)
pairs <- strsplit(colnames(fit$cmap), ":")
out$cox <- data.frame(
  state = sapply(pairs, function(p) fit$states[as.integer(p[1])]),
  to = sapply(pairs, function(p) fit$states[as.integer(p[2])]),
  coef = unname(coef(fit)), se = sqrt(diag(fit$var)), model_se = sqrt(diag(fit$naive.var))
)

# tmerge. Some events are early, late, at either end of follow-up, or tied with each other.
subjects <- data.frame(id = 1:40, entry = sample(0:2, 40, TRUE), time = sample(6:14, 40, TRUE))
subjects$status <- rbinom(40, 1, 0.4)
subjects$arm <- subjects$id %% 2
events <- data.frame(id = sample(1:36, 110, TRUE), day = sample(0:15, 110, TRUE))
events$size <- 1 + (events$id + events$day) %% 3
base <- tmerge(subjects[c("id", "arm")], subjects, id = id, tstart = entry, tstop = time)
base <- tmerge(base, subjects, id = id, status = event(time, status))
merged <- tmerge(base, events, id = id,
  event = event(day), cumevent = cumevent(day), tdc = tdc(day), cumtdc = cumtdc(day),
  event_of = event(day, size), cumevent_of = cumevent(day, size),
  tdc_of = tdc(day, size), cumtdc_of = cumtdc(day, size, 0)
)
recurrent <- coxph(Surv(tstart, tstop, event) ~ arm + cumtdc, merged, cluster = id)
out$tmerge <- list(
  subjects = as.list(subjects), events = as.list(events), rows = as.list(data.frame(merged)),
  coef = unname(coef(recurrent)), se = sqrt(diag(recurrent$var))
)
jsonlite::write_json(out, "histories.json", digits = 10, auto_unbox = TRUE, na = "null")
