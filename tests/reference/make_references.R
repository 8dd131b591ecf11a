# Writes data/*.csv and r.json, the answers that the tests compare with.
# Run in this folder: Rscript make_references.R  (needs survival, jsonlite, KernSmooth and ks).
library(survival)

sets <- list(
  lung = na.omit(lung[c("inst", "time", "status", "age", "sex", "ph.ecog", "wt.loss")]),
  veteran = veteran,
  heart = heart,
  kidney = kidney[1:6],
  bladder = bladder2,
  tobin = tobin
)
sets$lung$status <- sets$lung$status - 1
sets$lung$months <- ceiling(sets$lung$time / 60)
sets$lung$whole <- 1 + seq_len(nrow(sets$lung)) %% 3
sets$lung$part <- 0.25 + (seq_len(nrow(sets$lung)) %% 7) / 4
sets$lung$left <- with(sets$lung, ifelse(months == 1, NA, ifelse(sex == 1, (months - 1) * 60, time)))
sets$lung$right <- with(sets$lung, ifelse(status == 0 & months > 1, NA, ifelse(sex == 1, months * 60, time)))
sets$heart$part <- 0.5 + (seq_len(nrow(sets$heart)) %% 5) / 3
for (name in names(sets)) {
  path <- file.path("data", paste0(name, ".csv"))
  write.csv(sets[[name]], path, row.names = FALSE, quote = FALSE)
  sets[[name]] <- read.csv(path, stringsAsFactors = TRUE)
  sets[[name]][] <- lapply(sets[[name]], function(x) if (is.integer(x)) as.numeric(x) else x)
}

# Calls `f` with the case's formula, data and weights.
call_on <- function(f, case, ...) {
  data <- sets[[case$data]]
  arguments <- list(formula = as.formula(case$formula), data = data, ...)
  if (!is.null(case$weights)) arguments$weights <- data[[case$weights]]
  do.call(f, arguments)
}
matrix_of <- function(x) unname(as.matrix(x))

cox_case <- function(data, formula, ties = "efron", weights = NULL) {
  case <- list(data = data, formula = formula, ties = ties, weights = weights)
  fit <- call_on(coxph, case, ties = ties, robust = TRUE, x = TRUE, model = TRUE,
                 control = coxph.control(eps = 1e-13, toler.chol = 1e-14), id = seq_len(nrow(sets[[data]])))
  clustered <- grepl("cluster", formula)
  plain <- call_on(coxph, modifyList(case, list(formula = sub(" \\+ cluster\\(.*\\)", "", formula))),
                   ties = ties, robust = FALSE, x = TRUE, model = TRUE,
                   control = coxph.control(eps = 1e-13, toler.chol = 1e-14))
  rows <- c(2, 30, 61)
  times <- unname(quantile(plain$y[, ncol(plain$y) - 1], c(0.1, 0.4, 0.7)))
  curves <- lapply(rows, function(i) {
    s <- summary(survfit(plain, newdata = sets[[data]][i, ]), times = times, extend = TRUE)
    cbind(s$surv, s$lower, s$upper)
  })
  base <- basehaz(plain, centered = FALSE)
  c(case, list(
    params = I(unname(coef(fit))), cov_model = fit$naive.var, cov_sandwich = fit$var,
    loglik = fit$loglik[2], lr = 2 * diff(fit$loglik), score = plain$score, wald = unname(plain$wald.test),
    bic = BIC(plain), martingale = unname(resid(plain)), deviance = unname(resid(plain, "deviance")),
    score_residuals = matrix_of(resid(plain, "score")), dfbeta = matrix_of(resid(plain, "dfbeta")),
    schoenfeld = matrix_of(resid(plain, "schoenfeld")),
    zph = lapply(c(km = "km", rank = "rank", identity = "identity", log = "log"),
                 function(g) matrix_of(cox.zph(plain, transform = g)$table)),
    rows = rows - 1, times = times, curves = do.call(rbind, curves),
    baseline = if (!grepl("offset", formula)) sort(unique(base$hazard[base$hazard > 0]))
  ))
}

survreg_case <- function(data, formula, family, weights = NULL) {
  case <- list(data = data, formula = formula, family = family, weights = weights)
  fit <- call_on(survreg, case, dist = if (family == "normal") "gaussian" else family, robust = TRUE,
                 model = TRUE, control = survreg.control(rel.tolerance = 1e-13, maxiter = 100))
  dfbeta <- resid(fit, "dfbeta", weighted = TRUE)
  if (!is.null(weights) || grepl("interval2", formula)) {
    # In survival 3.5-3 the robust variance leaves out the weights, and for interval-censored rows
    # the residuals disagree with refitting. So each row's influence is measured by refitting.
    w <- if (is.null(weights)) rep(1, nrow(sets[[data]])) else sets[[data]][[weights]]
    refit <- function(i, factor) {
      w[i] <- w[i] * factor
      m <- do.call(survreg, list(as.formula(formula), sets[[data]], weights = w, dist = fit$dist,
                                 control = survreg.control(rel.tolerance = 1e-14, maxiter = 100)))
      c(coef(m), if (family != "exponential") log(m$scale))
    }
    dfbeta <- t(sapply(seq_along(w), function(i) (refit(i, 1.001) - refit(i, 0.999)) / 0.002))
    fit$var <- crossprod(dfbeta)
  }
  naive <- fit
  naive$var <- fit$naive.var
  quantiles <- predict(naive, type = "quantile", p = c(0.1, 0.5), se.fit = TRUE)
  c(case, list(
    coefficients = I(unname(coef(fit))), sigma = fit$scale, loglik = fit$loglik[2],
    null_loglik = fit$loglik[1], cov_model = matrix_of(fit$naive.var), cov_sandwich = matrix_of(fit$var),
    dfbeta = matrix_of(dfbeta)[1:20, ],
    quantiles = matrix_of(quantiles$fit)[1:20, ], quantile_se = matrix_of(quantiles$se.fit)[1:20, ]
  ))
}

km_case <- function(data, formula, weights = NULL, interval = "log", tau = 300) {
  case <- list(data = data, formula = formula, weights = weights, interval = interval, tau = tau)
  fit <- if (data == "heart" && !is.null(weights)) {
    call_on(survfit, case, conf.type = interval, id = seq_len(nrow(sets$heart)), robust = TRUE)
  } else call_on(survfit, case, conf.type = interval)
  s <- summary(fit, rmean = tau)
  died <- fit$n.event > 0
  q <- quantile(fit, c(0.25, 0.5, 0.75))
  means <- rbind(s$table)
  c(case, list(
    table = cbind(s$time, s$n.risk, s$n.event, s$surv, s$std.err, s$lower, s$upper),
    hazard = cbind(fit$cumhaz[died], fit$std.chaz[died]),
    quantiles = sapply(q, function(x) as.vector(t(x))), restricted = matrix_of(means[, c("rmean", "se(rmean)"), drop = FALSE])
  ))
}

logrank_case <- function(data, formula, rho = 0) {
  case <- list(data = data, formula = formula, rho = rho)
  test <- call_on(survdiff, case, rho = rho)
  c(case, list(statistic = test$chisq, p_value = test$pvalue,
               observed = rowSums(cbind(test$obs)), expected = rowSums(cbind(test$exp))))
}

concordance_case <- function(data, time, risk, method, weights = NULL, tau = NULL) {
  case <- list(data = data, formula = sprintf("Surv(%s, status) ~ %s", time, risk), weights = weights)
  d <- sets[[data]]
  w <- if (is.null(weights)) rep(1, nrow(d)) else d[[weights]]
  fit <- concordancefit(Surv(d[[time]], d$status), d[[risk]], weights = w, reverse = TRUE, ymax = tau,
                        timewt = if (method == "uno") "n/G2" else "n")
  c(case, list(time = time, risk = risk, method = method, tau = tau,
               estimate = unname(fit$concordance), se = sqrt(unname(fit$var))))
}

lung_terms <- "Surv(time, status) ~ age + sex + ph.ecog"
families <- c("exponential", "weibull", "lognormal", "loglogistic", "normal")
answers <- list(
  versions = paste(R.version.string, "survival", packageVersion("survival"), "ks", packageVersion("ks")),
  cox = list(
    cox_case("lung", lung_terms),
    cox_case("lung", "Surv(months, status) ~ age + sex + wt.loss", "efron", "part"),
    cox_case("lung", "Surv(months, status) ~ age + sex + wt.loss", "breslow", "whole"),
    cox_case("lung", "Surv(months, status) ~ age + I(wt.loss^2/100) + strata(sex) + offset(ph.ecog/2)"),
    cox_case("veteran", "Surv(time, status) ~ celltype + log(karno) * trt"),
    cox_case("heart", "Surv(start, stop, event) ~ age + year + transplant"),
    cox_case("heart", "Surv(start, stop, event) ~ age + transplant + strata(surgery)", "efron", "part"),
    cox_case("kidney", "Surv(time, status) ~ age + sex + disease + cluster(id)"),
    cox_case("bladder", "Surv(start, stop, event) ~ rx + size + number + strata(enum) + cluster(id)", "breslow")
  ),
  survreg = c(
    lapply(families, function(f) survreg_case("lung", lung_terms, f)),
    lapply(families, function(f) survreg_case("lung", "Surv(left, right, type='interval2') ~ age + sex", f)),
    list(
      survreg_case("lung", "Surv(months, status) ~ age + sex + ph.ecog", "weibull", "part"),
      survreg_case("veteran", "Surv(time, status) ~ celltype + karno * trt", "loglogistic"),
      survreg_case("kidney", "Surv(time, status) ~ age + sex + cluster(id)", "weibull"),
      survreg_case("bladder", "Surv(stop, event) ~ rx + offset(size/10)", "lognormal"),
      survreg_case("tobin", "Surv(durable, durable > 0, type='left') ~ age + quant", "normal")
    )
  ),
  km = c(
    lapply(c("log", "log-log", "plain", "logit", "arcsin"),
           function(i) km_case("lung", "Surv(time, status) ~ sex", interval = i)),
    list(
      km_case("lung", "Surv(months, status) ~ 1", "whole", tau = 8.5),
      km_case("lung", "Surv(months, status) ~ sex", "part", tau = 8.5),
      km_case("veteran", "Surv(time, status) ~ trt + celltype", tau = 100),
      km_case("heart", "Surv(start, stop, event) ~ surgery"),
      km_case("heart", "Surv(start, stop, event) ~ 1", "part"),
      km_case("kidney", "Surv(time, status) ~ disease"),
      km_case("bladder", "Surv(stop, event) ~ rx", tau = 40)
    )
  ),
  logrank = list(
    logrank_case("lung", "Surv(time, status) ~ sex"),
    logrank_case("lung", "Surv(months, status) ~ ph.ecog + strata(sex)", 1),
    logrank_case("veteran", "Surv(time, status) ~ celltype", 0.5),
    logrank_case("veteran", "Surv(time, status) ~ trt + strata(celltype)"),
    logrank_case("kidney", "Surv(time, status) ~ sex + disease"),
    logrank_case("bladder", "Surv(stop, event) ~ rx + strata(enum)"),
    logrank_case("heart", "Surv(stop, event) ~ surgery", 1)
  ),
  concordance = list(
    concordance_case("lung", "time", "age", "harrell"),
    concordance_case("lung", "months", "ph.ecog", "harrell", "part"),
    concordance_case("lung", "time", "age", "uno"),
    concordance_case("lung", "months", "age", "uno", tau = 10),
    concordance_case("veteran", "time", "karno", "harrell"),
    concordance_case("kidney", "time", "age", "uno")
  ),
  bandwidths = list(density = KernSmooth::dpik(sets$kidney$time, "stdev", gridsize = 562001, truncate = FALSE),
                    distribution = ks::hpi.kcde(sets$kidney$time, binned = FALSE))
)
jsonlite::write_json(answers, "r.json", digits = I(13), auto_unbox = TRUE, null = "null", na = "null")
