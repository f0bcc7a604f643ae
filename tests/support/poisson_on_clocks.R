# Prints MGUS2_CELLS and DMLATE_CELLS of r_figures.py. Epi cuts the follow-up, and glm fits the cells.
library(Epi)
show <- function(name, fit) {
  table <- coef(summary(fit))
  cat(sprintf('"%s: %s": (%.9g, %.7g),\n', name, rownames(table), table[, 1], table[, 2]), sep = "")
}
poisson_fit <- function(formula, cells) {
  glm(update(formula, . ~ . + offset(log(lex.dur))), poisson, cells, control = list(epsilon = 1e-13))
}

# A progression in the month of death is put a tenth of a month earlier.
m <- survival::mgus2
m$ptime <- ifelse(m$pstat == 1 & m$ptime == m$futime, m$ptime - 0.1, m$ptime)
stays <- function(rows, from, to, event) {
  lexis <- Lexis(
    entry = list(A = rows$age + from / 12, D = 0), duration = (to - from) / 12, exit.status = event,
    entry.status = 0, data = rows["sex"], notes = FALSE
  )
  cells <- splitLexis(splitLexis(lexis, 0:130, "A"), c(0, 1, 2, 100), "D")
  cells <- cells[cells$lex.dur > 1e-9 | cells$lex.Xst > 0, ]
  # Rounding can leave an event on a cut just past it. It belongs to the cell that ends there.
  transform(cells, age = floor(A + lex.dur / 2 - 1e-9) + 0.5, band = cut(D + lex.dur / 2 - 1e-9, c(-1, 1, 2, 100)))
}
show("mgus -> pcm", poisson_fit(lex.Xst ~ age + sex, stays(m, 0, m$ptime, m$pstat)))
show("mgus -> dead", poisson_fit(lex.Xst ~ age + sex + band, stays(m, 0, m$ptime, m$death * (1 - m$pstat))))
p <- m[m$pstat == 1, ]
show("pcm -> dead", poisson_fit(lex.Xst ~ age + band, stays(p, p$ptime, p$futime, p$death)))

data(DMlate)
d <- DMlate[DMlate$dox > DMlate$dodm, ]
lexis <- Lexis(
  entry = list(P = dodm, A = dodm - dobth, D = 0), exit = list(P = dox), exit.status = 1 * !is.na(dodth),
  data = d, notes = FALSE
)
cells <- splitLexis(splitLexis(splitLexis(lexis, 0:130, "A"), 1990:2020, "P"), c(0, 1, 2, 5, 100), "D")
cells <- transform(
  cells, age = floor(A + lex.dur / 2) + 0.5, period = floor(P + lex.dur / 2) + 0.5,
  band = cut(D + lex.dur / 2, c(0, 1, 2, 5, 100)), sex = relevel(sex, "F")
)
show("diabetes -> dead", poisson_fit(lex.Xst ~ age + period + sex + band, cells))
