# Times msm's expected years in each live state of cav, with an interval from normal draws of the estimates.
# Usage: Rscript totlos_msm.R CAV.csv DRAWS
# Prints the seconds, and then for each live state the estimate and the two limits.
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1])

start <- matrix(0, 4, 4)
start[1, c(2, 4)] <- 0.25
start[2, c(1, 3, 4)] <- 0.166
start[3, c(2, 4)] <- 0.25
fit <- msm(state ~ years, subject = PTNUM, data = visits, qmatrix = start, deathexact = 4)

set.seed(1)
began <- Sys.time()
years <- totlos.msm(fit, start = 1, ci = "normal", B = as.integer(arguments[2]))
cat(as.numeric(Sys.time() - began, units = "secs"), sprintf("%.8f", years[, 1:3]), "\n")
