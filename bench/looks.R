# The trial of looks.py in rpact. It prints the power at each look.
suppressMessages(library(rpact))
replicates <- 100000
design <- getDesignGroupSequential(
  typeOfDesign = "asOF", alpha = 0.025, sided = 1, informationRates = c(160, 240, 320) / 320
)
rate <- log(2) / 12
found <- getSimulationSurvival(design,
  piecewiseSurvivalTime = c(0, 4), lambda2 = c(rate, rate), lambda1 = c(rate, 0.6 * rate),
  directionUpper = FALSE, accrualTime = c(0, 30), maxNumberOfSubjects = 500,
  dropoutRate1 = 0.05, dropoutRate2 = 0.05, dropoutTime = 12, plannedEvents = c(160, 240, 320),
  maxNumberOfIterations = replicates, seed = 1, longTimeSimulationAllowed = TRUE
)
stops <- as.vector(found$rejectPerStage)
cat(paste0(stops, ",", sqrt(stops * (1 - stops) / replicates), "\n"), sep = "")
