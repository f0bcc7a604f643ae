# Writes the data sets in this folder from R's msm and Epi packages (Debian: r-cran-msm, r-cran-epi).
# Run from the top of the project: Rscript data/rebuild.R
data(DMepi, package = "Epi")
sets <- list(cav = msm::cav, psor = msm::psor, dmepi = DMepi)
for (name in names(sets)) {
  write.csv(sets[[name]], file.path("data", paste0(name, ".csv")), row.names = FALSE, quote = FALSE, na = "")
}
