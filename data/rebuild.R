# Writes the data sets in this folder from R's packages (Debian: r-cran-msm, r-cran-epi, r-cran-survival).
# Run from the top of the project: Rscript data/rebuild.R
data(DMepi, DMlate, M.dk, package = "Epi")
sets <- list(
  cav = msm::cav, psor = msm::psor, dmepi = DMepi, colon = survival::colon,
  dmlate = DMlate, mgus2 = survival::mgus2,
  mdk = M.dk[c("A", "sex", "P", "D", "Y")]  # its column `rate` is only 1000 D / Y
)
for (name in names(sets)) {
  write.csv(sets[[name]], file.path("data", paste0(name, ".csv")), row.names = FALSE, quote = FALSE, na = "")
}
