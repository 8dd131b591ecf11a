# Writes power.json: rpact's power and events under proportional hazards.
# Run in this folder: Rscript make_power.R  (needs rpact and jsonlite).
suppressMessages(library(rpact))
cases <- expand.grid(ratio = c(0.6, 0.75, 0.85), n = c(300, 900), end = c(30, 48))
cases$events <- cases$power <- NA
for (i in seq_len(nrow(cases))) with(cases[i, ], {
  shared <- list(
    lambda2 = 0.05, hazardRatio = ratio, accrualTime = c(0, 24), maxNumberOfSubjects = n,
    dropoutRate1 = 0.1, dropoutRate2 = 0.1, dropoutTime = 12
  )
  events <- n * do.call(getEventProbabilities, c(list(time = end), shared))$overallEventProbabilities
  test <- list(alpha = 0.025, sided = 1, directionUpper = FALSE, maxNumberOfEvents = round(events))
  cases$events[i] <<- events
  cases$power[i] <<- do.call(getPowerSurvival, c(test, shared))$overallReject
})
jsonlite::write_json(cases, "power.json", digits = 10)
