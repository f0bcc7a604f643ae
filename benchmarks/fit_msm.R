# Times msm's fit of cav, with exact deaths and standard errors.
# Usage: Rscript fit_msm.R CAV.csv REPEATS FNSCALE [FORMULA]
# Prints msm's version, -2 log L, and the seconds of each fit.
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1])
covariates <- if (length(arguments) > 3) as.formula(arguments[4])

# msm needs starting values. These are the ones in its own examples.
start <- matrix(0, 4, 4)
start[1, c(2, 4)] <- 0.25
start[2, c(1, 3, 4)] <- 0.166
start[3, c(2, 4)] <- 0.25

seconds <- numeric(as.integer(arguments[2]))
for (i in seq_along(seconds)) {
  began <- Sys.time()
  fit <- msm(state ~ years, subject = PTNUM, data = visits, qmatrix = start, deathexact = 4,
             covariates = covariates, control = list(fnscale = as.numeric(arguments[3]), maxit = 10000))
  seconds[i] <- as.numeric(Sys.time() - began, units = "secs")
}
stopifnot(fit$foundse)
cat(as.character(packageVersion("msm")), sprintf("%.6f", c(fit$minus2loglik, seconds)), "\n")
