# Draw formulas from the grammar, fit each with coxph, and write generated-formulas.json.
# Also writes the R data files that the reader's tests open. Run it in this folder.
library(survival)
library(splines)
d <- read.csv("data/formula-table.csv")
set.seed(1)
pick <- function(...) { options <- c(...); options[sample.int(length(options), 1)] }
paste1 <- function(...) paste0(..., collapse = "")
maybe_bracketed <- function(text) if (runif(1) < 0.4) paste1("(", text, ")") else text
incomplete <- FALSE  # a formula either has missing values, or learns from the data

number <- function(depth) {
  if (depth == 0) return(pick("age", "stage", "lambda", "male", "cause", "2", "0.5", "7L", "1e1", if (incomplete) "relapse"))
  a <- function() number(sample(0:(depth - 1), 1))
  switch(pick(1, 1, seq_len(if (incomplete) 9 else 11)),
    maybe_bracketed(paste(a(), pick("+", "-", "*", "/"), a())),
    maybe_bracketed(paste(a(), pick("%%", "%/%"), pick("3", "7", "-4", "2.5"))),
    paste1(pick("-", ""), maybe_bracketed(a()), "^", pick("2", "-1", "0.5", "2^0.5")),
    paste1(pick("floor", "ceiling", "round", "abs", "as.integer", "as.numeric"), "(", a(), " / 3)"),
    paste1(pick("log(", "log2(", "sqrt("), "1 + abs(", a(), "))"),
    paste1(pick("pmin", "pmax"), "(", a(), ", ", a(), pick("", ", 3", ", stage, na.rm = TRUE"), ")"),
    paste1("ifelse(", condition(depth - 1), ", ", a(), ", ", a(), ")"),
    paste1("(", condition(depth - 1), ")"),
    paste1(pick("round(lambda, 1)", "log(age, base = 10)", "as.numeric(factor(arm))", "exp(-lambda)", "T")),
    paste1(pick("mean", "median", "sd", "max"), "(", pick("age", "lambda", "age * stage"), ")"),
    paste1("quantile(", pick("age", "lambda"), ", ", pick("0.3", "probs = 0.75"), ")"))
}

condition <- function(depth) {
  if (depth == 0) return(pick(
    "male", "smoker", "age > 60", "arm == 'drug'", "arm != \"placebo\"", "stage %in% c(1, 3)", "stage %in% 2:3",
    "arm %in% c('drug', 'none')", "lambda <= 1", "obese == T", "stage == '2'", "F",
    if (incomplete) c("is.na(relapse)", "relapse < 6")))
  a <- function() condition(sample(0:(depth - 1), 1))
  switch(pick(1, 1:3),
    maybe_bracketed(paste(a(), pick("&", "|"), a())),
    paste1("!", maybe_bracketed(a())),
    paste1("(", number(depth - 1), ") ", pick("<", ">", ">=", "!="), " ", pick("1.005", "3.005", "age + 0.005", "stage + 0.005")))
}

grouping <- function() pick(
  "arm", "factor(stage)", "as.factor(cause + 1)", "relevel(factor(stage), ref = '3')", "relevel(factor(arm), 2)",
  "factor(stage, levels = 3:1, labels = c('c', 'b', 'a'))", "factor(stage, c(2, 1, 3))", "interaction(male, smoker)",
  "cut(age, c(0, 55, 70, 100), right = FALSE)", "cut(age, seq(20, 110, by = 30))", "ifelse(obese, arm, 'lean')",
  if (incomplete) c("cut(age, c(40, 60, 80))", "factor(stage, levels = 1:2)")
  else c("cut(lambda, 2)", "cut(age, quantile(age, 0:3 / 3), include.lowest = TRUE)"))

basis <- function() pick(
  "poly(age, 2)", "poly(lambda, degree = 3)", "poly(age / 10, 2, raw = T)", "ns(age, 2)", "ns(lambda, df = 4)",
  "ns(age, knots = c(50, 65))", "ns(age, knots = 60, Boundary.knots = c(45, 75))", "bs(age, df = 4)",
  "bs(age, knots = 60, degree = 2)", "scale(age)", "splines::ns(log(age), 3)")

term <- function() switch(pick(1, 1, 1, 2, seq_len(if (incomplete) 5 else 6)),
  paste1("I(", number(3), ")"),
  paste1("I(", condition(3), ")"),
  grouping(),
  paste(paste1("I(", number(1), " + lambda)"), pick("*", ":"), pick("male", grouping())),
  pick("strata(obese)", "age:strata(smoker)", "lambda * strata(male)", "offset(lambda / 4)", "(age + male + obese)^2 - male:obese",
       "arm / age", "strata(age > 60, male)"),
  basis())

outcome <- function() switch(pick(1, 1:4),
  "Surv(t, e)",
  paste1("Surv(pmin(t, ", k <- pick("12", "15 + stage"), "), e & t <= ", k, ")"),
  paste1("Surv(t + abs(", number(1), "), ", pick("cause %in% 1:2", "!cause == 0", "event = cause > 0"), ")"),
  paste1("Surv(t %/% 4 * 2, t + 1, e | ", pick("obese & male", "!smoker & stage == 1"), ")"))

# With a single condition R takes the first row of the other arguments, which the manual lists as a difference.
ifelse <- function(test, yes, no) { stopifnot(length(test) > 1); base::ifelse(test, yes, no) }

cases <- list()
while (length(cases) < 400) {
  incomplete <- runif(1) < 0.3
  text <- paste(outcome(), "~", paste(unique(replicate(sample.int(3, 1), term())), collapse = " + "))
  fit <- tryCatch(coxph(as.formula(text), d, x = TRUE, control = coxph.control(eps = 1e-11, toler.chol = 1e-12, iter.max = 50)),
                  warning = function(w) NULL, error = function(e) NULL)
  # Keep the fits that are well determined.
  if (is.null(fit) || !length(coef(fit)) || anyNA(coef(fit)) || max(sqrt(diag(vcov(fit))) * apply(fit$x, 2, sd)) > 10) next
  cases[[text]] <- list(formula = text, n = fit$n, events = fit$nevent, loglik = fit$loglik[2], params = I(unname(coef(fit))))
}
lines <- vapply(cases, function(case) as.character(jsonlite::toJSON(case, auto_unbox = TRUE, digits = I(11))), "")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "generated-formulas.json")

trial <- data.frame(time = c(1.5, NA, 3), status = c(TRUE, FALSE, NA), n = c(1L, NA, -999L), note = c("a", NA, "b"),
                    arm = factor(c("drug", "placebo", "drug"), c("placebo", "drug")), day = as.Date(c("2020-04-03", NA, "1969-12-31")),
                    seen = as.POSIXct("2020-04-03 12:00", tz = "UTC"), gap = as.difftime(c(1, 2, 30), units = "hours"))
sites <- data.frame(site = 1:2)
saveRDS(trial, "data/trial.rds")
save(trial, sites, file = "data/trial.RData", compress = "xz")
