# Prints the figures that test_surveys.py keeps:  Rscript tests/results/units/survey_reference.R
suppressMessages(library(survey))

# The same table as reference_table() there. `units` is the number of primary units in each stratum.
reference_table <- function(units) {
  stratum <- rep(seq_along(units), units)
  psu <- sequence(units)
  size <- 8 + (7 * seq_along(psu)) %% 23
  df <- data.frame(stratum = rep(stratum, size), psu = rep(psu, size))
  i <- seq_len(nrow(df))
  df$w <- 1 + (i %% 7) / 2 + df$stratum %% 3
  df$z <- i %% 2
  df$y <- sin(i^2) + df$z * (df$stratum / 4 + cos(3 * df$stratum + df$psu))
  df$member <- (i %% 5 < 3) & ((df$stratum + df$psu) %% 4 > 0)
  # With S = Z, a known probability of one half and predictions of 0, the effect is the weighted mean of this.
  df$v <- 2 * (2 * df$z - 1) * df$y
  df
}

report <- function(name, df, design) {
  errors <- sapply(list(rep(TRUE, nrow(df)), df$member), function(inside) {
    if (!inherits(design, "svyrep.design")) return(SE(svymean(~v, design[inside, ])))
    influence <- inside * (df$v - weighted.mean(df$v, df$w * inside)) / sum(df$w * inside)
    SE(svytotal(influence, design))
  })
  cat(sprintf('    "%s": (%.12f, %.12f, %d),\n', name, errors[1], errors[2], as.integer(degf(design))))
}

stratified <- function(df) svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = df)
replicated <- function(df, factors, ...) {
  svrepdesign(data = df, weights = ~w, repweights = df$w * factors, combined.weights = TRUE, mse = TRUE, ...)
}

cat("survey", format(packageVersion("survey")), "\n")
uneven <- reference_table(c(2, 3, 2, 5, 4, 2, 2, 3, 2, 2))
pairs <- reference_table(rep(2, 15))
report("strata of rows", uneven, svydesign(~1, strata = ~stratum, weights = ~w, data = uneven))
report("unequal strata", uneven, stratified(uneven))
report("strata of two units", pairs, stratified(pairs))

sylvester <- Reduce(kronecker, rep(list(matrix(c(1, 1, 1, -1), 2)), 4))
signs <- sylvester[pairs$stratum + 1, ] * (3 - 2 * pairs$psu)
report("half samples", pairs, replicated(pairs, 1 + signs, type = "BRR"))
report("Fay's half samples", pairs, replicated(pairs, 1 + 0.7 * signs, type = "Fay", rho = 0.3))
report("stratified jackknife", uneven, as.svrepdesign(stratified(uneven), type = "JKn", mse = TRUE))
clustered <- svydesign(~ interaction(stratum, psu, drop = TRUE), weights = ~w, data = uneven)
report("simple jackknife", uneven, as.svrepdesign(clustered, type = "JK1", mse = TRUE))
