# R's side of a job. Usage: Rscript peers.R JOB FOLDER COUNT. It speaks as worker.py does.
arguments <- commandArgs(TRUE)
if (!requireNamespace("survival", quietly = TRUE)) quit(status = 3)
library(survival)
count <- as.integer(arguments[3])
read <- function(name) {
  path <- file.path(arguments[2], paste0(name, ".f8"))
  if (file.exists(path)) matrix(readBin(path, "double", file.size(path) / 8), ncol = count)
}
columns <- lapply(c(time = "time", event = "event", x = "x", group = "group"), read)
sets <- lapply(seq_len(count), function(i) {
  d <- lapply(columns, function(column) column[, i])
  if (!is.null(d$x)) d$x <- matrix(d$x, nrow = length(d$time), byrow = TRUE)
  d
})

boxcox <- function(d) {
  died <- d$event == 1
  y <- log(c(d$time[died], d$time[!died]))
  dead <- seq_len(sum(died))
  total <- sum(y[dead])
  at <- grown <- z <- tail <- NULL
  visit <- function(p) if (!identical(p, at)) {
    at <<- p + 0
    grown <<- expm1(p[1] * y)
    z <<- (grown / p[1] - p[2]) / exp(p[3])
    tail <<- pnorm(z[-dead], lower.tail = FALSE, log.p = TRUE)
  }
  loss <- function(p) {
    visit(p)
    sum(z[dead]^2) / 2 + length(dead) * p[3] - (p[1] - 1) * total - sum(tail)
  }
  scores <- function(p) {
    visit(p)
    pull <- c(z[dead], exp(-z[-dead]^2 / 2 - tail) / sqrt(2 * pi))
    s <- cbind(-pull * (y * (grown + 1) - grown / p[1]) / (p[1] * exp(p[3])), pull / exp(p[3]), pull * z)
    s[dead, 1] <- s[dead, 1] + y[dead]
    s[dead, 3] <- s[dead, 3] - 1
    s
  }
  gradient <- function(p) -.colSums(scores(p), length(y), 3)
  p <- nlminb(c(0.1, mean(y), log(sd(y))), loss, gradient)$par
  s <- scores(p)
  g <- gradient(p)
  hessian <- vapply(1:3, function(j) (gradient(p + 1e-6 * (1:3 == j)) - g) / 1e-6, numeric(3))
  se <- sqrt(rowSums(solve(hessian, t(s))^2))
  c(p[1:2], exp(p[3]), se[1:2], exp(p[3]) * se[3])
}

regression <- function(distribution) function(d) {
  x <- cbind(1, d$x)
  fit <- survreg.fit(x, cbind(log(d$time), d$event), NULL, NULL, NULL, survreg.control(),
                     survreg.distributions[[distribution]], 0, 1, 0)
  k <- seq_len(ncol(x))
  c(fit$coefficients[k], exp(fit$coefficients[-k]), sqrt(diag(fit$var))[k])
}

control <- coxph.control()
cox <- function(d) {
  coxph.fit(d$x, cbind(d$time, d$event), NULL, NULL, NULL, control, NULL, "efron", NULL,
            resid = FALSE)$coefficients
}

if (arguments[1] == "fine_gray" && !requireNamespace("cmprsk", quietly = TRUE)) quit(status = 3)
fine_gray <- function(d) with(cmprsk::crr(d$time, d$event, d$x), c(coef, sqrt(diag(var))))

one <- factor(rep(1, nrow(columns$time)))
km_logrank <- function(d) {
  y <- Surv(d$time, d$event)
  test <- survival:::survdiff.fit(y, d$group)
  c(survfitKM(one, y, conf.type = "none")$surv[101], (test$observed - test$expected)[1]^2 / test$var[1, 1])
}
big_km <- function(d) {
  curve <- survfitKM(one, Surv(d$time, d$event))
  curve$surv[findInterval(c(0.25, 0.5, 1), curve$time)]
}

job <- switch(arguments[1], boxcox = boxcox, weibull = regression("extreme"), cox = cox, cox_ties = cox, big_cox = cox,
              fine_gray = fine_gray, km_logrank = km_logrank, big_lognormal = regression("gaussian"), big_km = big_km)
input <- file("stdin", "r")
while (length(path <- readLines(input, 1))) {
  started <- Sys.time()
  answers <- lapply(sets, job)
  seconds <- as.numeric(Sys.time() - started, units = "secs")
  writeBin(as.double(unlist(answers)), path)
  cat(seconds, 0, "\n")
  flush(stdout())
}
