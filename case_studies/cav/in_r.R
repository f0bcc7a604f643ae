# Writes in_r.csv: what R's msm gives for this study. Needs Debian's r-cran-msm.
# Run from the top of the project: Rscript case_studies/cav/in_r.R
library(msm)
states <- c("well", "mild", "severe", "dead")
start <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
fit <- function(...) {
  msm(state ~ years, PTNUM, cav, start, deathexact = 4, ...,
      control = list(reltol = 1e-13, maxit = 5000, fnscale = 4000))
}
from_well <- function(formula) list("1-2" = formula, "1-4" = formula)
fits <- list(
  "Constant" = fit(),
  "Donor's age" = fit(covariates = from_well(~dage)),
  "Age" = fit(covariates = from_well(~age)),
  "Both ages" = fit(covariates = from_well(~age + dage))
)
rows <- function(name, estimate, lower = NA, upper = NA) data.frame(name, estimate, lower, upper)

q <- qmatrix.msm(fits$Constant)
at <- which(start > 0, arr.ind = TRUE)
# A horizon that nobody outlives: with none, totlos.msm returns the years undiscounted.
discounted <- totlos.msm(fits$Constant, tot = 300, discount = log(1.03))
benefits <- 6000 * discounted[[2]] + 36000 * discounted[[3]]
write.csv(rbind(
  rows(names(fits), sapply(fits, `[[`, "minus2loglik")),
  rows(paste(states[at[, 1]], "->", states[at[, 2]]), q$estimates[at], q$L[at], q$U[at]),
  rows(c("Life expectancy", "Present value", "Premium"),
       c(sum(totlos.msm(fits$Constant)[1:3]), benefits, benefits / discounted[[1]]))
), "case_studies/cav/in_r.csv", row.names = FALSE, quote = FALSE, na = "")
