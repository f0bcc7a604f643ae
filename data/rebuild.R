# Writes the data sets in this folder from R's msm package (Debian: r-cran-msm).
# Run from the top of the project: Rscript data/rebuild.R
sets <- list(cav = msm::cav, psor = msm::psor)
for (name in names(sets)) {
  write.csv(sets[[name]], file.path("data", paste0(name, ".csv")), row.names = FALSE, quote = FALSE, na = "")
}
