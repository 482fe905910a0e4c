# Works out more_plans.csv's figures from its settings: Rscript more_plans.R
library(rpact)

spending <- c(obrien_fleming = "OF", pocock = "P")
numbers <- function(text) as.numeric(strsplit(text, "[ ,:]")[[1]])
joined <- function(values) paste(round(values, 4), collapse = " ")

figures <- function(row) {
  words <- strsplit(row$options, " ")[[1]]
  given <- lapply(words[c(FALSE, TRUE)], numbers)
  names(given) <- sub("--", "", words[c(TRUE, FALSE)])
  margin <- given[["margin"]]
  ratio <- if (is.null(given[["ratio"]])) 1 else given[["ratio"]][2] / given[["ratio"]][1]
  is_futile <- row$futility != ""
  design <- getDesignGroupSequential(
    informationRates = numbers(row$fractions), alpha = row$alpha / 2, beta = 1 - row$power,
    typeOfDesign = paste0("as", spending[row$spending]),
    typeBetaSpending = if (is_futile) paste0("bs", spending[row$futility]) else "none"
  )
  if (!is.null(given$sd)) {
    fixed <- getSampleSizeMeans(
      alpha = row$alpha / 2, beta = 1 - row$power, normalApproximation = TRUE,
      alternative = given$difference, stDev = given$sd, thetaH0 = -sum(margin),
      allocationRatioPlanned = ratio
    )$nFixed
  } else if (!is.null(given$risks)) {
    fixed <- getSampleSizeRates(
      alpha = row$alpha / 2, beta = 1 - row$power, pi1 = given$risks[2], pi2 = given$risks[1],
      thetaH0 = -sum(margin), allocationRatioPlanned = ratio
    )$nFixed
  } else {
    hazards <- given$hazards
    if (is.null(hazards)) hazards <- log(2) / given$medians * c(1, given$`hazard-ratio`)
    events <- getSampleSizeSurvival(
      alpha = row$alpha / 2, beta = 1 - row$power, lambda1 = hazards[2], lambda2 = hazards[1],
      thetaH0 = prod(margin), allocationRatioPlanned = ratio
    )$eventsFixed
    fixed <- events / weighted.mean(1 - exp(-hazards * given$`follow-up`), c(1, ratio))
  }
  found <- getDesignCharacteristics(design)
  row$efficacy_z <- joined(design$criticalValues)
  row$futility_z <- if (is_futile) joined(design$futilityBounds) else ""
  row$inflation <- round(found$inflationFactor, 4)
  row$max_size <- round(fixed * found$inflationFactor, 1)
  row$expected_size_null <- round(fixed * found$averageSampleNumber0, 1)
  row$expected_size_effect <- round(fixed * found$averageSampleNumber1, 1)
  row
}

plans <- read.csv("more_plans.csv")
write.csv(do.call(rbind, lapply(split(plans, seq_len(nrow(plans))), figures)), "more_plans.csv", row.names = FALSE)

# The analysis after stopping in tests/inference/test_stopping.py.
design <- getDesignGroupSequential(informationRates = c(0.5, 0.75, 1), typeOfDesign = "asOF")
seen <- getDataset(
  overallN1 = c(100, 150), overallN2 = c(100, 150), overallMeans1 = c(0.28, 0.33),
  overallMeans2 = c(0, 0), overallStDevs1 = c(1, 1), overallStDevs2 = c(1, 1)
)
result <- getAnalysisResults(design, seen, normalApproximation = TRUE)
print(sapply(c(
  "medianUnbiasedEstimates", "finalConfidenceIntervalLowerBounds",
  "finalConfidenceIntervalUpperBounds", "finalPValues"
), function(name) result[[name]][2]), digits = 7)
