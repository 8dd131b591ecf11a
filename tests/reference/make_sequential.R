# Writes sequential.json: rpact's bounds for group sequential tests, and a simulated trial.
# Run in this folder: Rscript make_sequential.R  (needs rpact and jsonlite).
suppressMessages(library(rpact))
of_alpha <- c(obrien_fleming = "asOF", pocock = "asP")
of_beta <- c(obrien_fleming = "bsOF", pocock = "bsP")

# The arguments of js.boundaries, and rpact's answers for them.
case <- function(fractions, spending = "obrien_fleming", alpha = 0.025, sides = 1,
                 futility = NULL, binding = FALSE, power = 0.9) {
  arguments <- list(fractions = fractions, spending = spending, alpha = alpha, sides = sides)
  arguments <- c(arguments, list(futility = futility, binding = binding, power = power))
  given <- list(alpha = alpha, sided = sides, beta = 1 - power, tolerance = 1e-10)
  given$typeOfDesign <- of_alpha[[spending]]
  given$informationRates <- fractions
  last <- tail(fractions, 1)
  if (last != 1) {
    # The trial over- or under-runs: the interim looks keep what they have spent.
    given$informationRates <- c(head(fractions, -1), 1)
    given$userAlphaSpending <- do.call(getDesignGroupSequential, given)$alphaSpent
    given$userAlphaSpending[length(fractions)] <- alpha
    given$typeOfDesign <- "asUser"
    given$informationRates <- fractions / last
  }
  if (is.character(futility)) given$typeBetaSpending <- of_beta[[futility]]
  if (is.numeric(futility)) given$futilityBounds <- futility
  if (!is.null(futility)) given$bindingFutility <- binding
  design <- suppressWarnings(do.call(getDesignGroupSequential, given))
  list(
    arguments = arguments, efficacy = design$criticalValues, futility = design$futilityBounds,
    alpha_spent = design$alphaSpent, nominal = sides * design$stageLevels,
    inflation = getDesignCharacteristics(design)$inflationFactor / last
  )
}
thirds <- c(0.4, 0.7, 1)
bounds <- list(
  uneven = case(c(0.2, 0.35, 0.8, 1)),
  many = case(1:8 / 8, "pocock", alpha = 0.01),
  close = case(c(0.5, 0.55, 0.95, 1)),
  close_pocock = case(c(0.3, 0.32, 1), "pocock"),
  over_running = case(c(0.52, 0.81, 1.15)),
  under_running = case(c(0.45, 0.7, 0.88), "pocock"),
  two_sided = case(thirds, alpha = 0.05, sides = 2),
  two_sided_pocock = case(thirds, "pocock", alpha = 0.2, sides = 2),
  given_futility = case(thirds, futility = c(0, 0.5)),
  given_binding = case(thirds, futility = c(0.3, 1), binding = TRUE),
  spent_futility = case(thirds, futility = "obrien_fleming"),
  spent_binding = case(thirds, futility = "pocock", binding = TRUE, power = 0.8),
  spent_binding_pocock = case(1:4 / 4, "pocock", futility = "obrien_fleming", binding = TRUE)
)

# The trial of bench/looks.R, with bounds for futility.
trial <- function(futility) {
  design <- getDesignGroupSequential(
    typeOfDesign = "asOF", informationRates = c(0.5, 0.75, 1), futilityBounds = futility
  )
  rate <- log(2) / 12
  found <- getSimulationSurvival(design,
    piecewiseSurvivalTime = c(0, 4), lambda2 = c(rate, rate), lambda1 = c(rate, 0.6 * rate),
    directionUpper = FALSE, accrualTime = c(0, 30), maxNumberOfSubjects = 500,
    dropoutRate1 = 0.05, dropoutRate2 = 0.05, dropoutTime = 12, plannedEvents = c(160, 240, 320),
    maxNumberOfIterations = 20000, seed = 1, longTimeSimulationAllowed = TRUE
  )
  list(
    futility = futility, reject = as.vector(found$rejectPerStage),
    futile = as.vector(found$futilityPerStage), n = found$expectedNumberOfSubjects,
    events = found$expectedNumberOfEvents, end = found$studyDuration
  )
}

# The expected events when entry has three rates over unequal periods.
dates <- c(2, 6, 15, 30)
events <- getEventProbabilities(dates,
  accrualTime = c(0, 3, 9, 24), accrualIntensity = c(5, 10, 15), lambda2 = 0.05, hazardRatio = 0.7
)
accrual <- list(dates = dates, events = 300 * events$overallEventProbabilities)

answers <- list(bounds = bounds, trial = trial(c(0, 0.5)), accrual = accrual)
jsonlite::write_json(answers, "sequential.json", digits = 10, auto_unbox = TRUE, null = "null")
