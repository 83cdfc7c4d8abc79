# One MCMCglmm run for benchmarks/mcmcglmm.py: Rscript mcmcglmm.R FOLDER CASE PRIOR ITERATIONS
suppressMessages(library(MCMCglmm))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
expanded <- arguments[3] == "expanded"

random_prior <- function(k = 1) {
  if (expanded) {
    list(V = diag(k), nu = k, alpha.mu = rep(0, k), alpha.V = 1000 * diag(k))
  } else {
    list(V = 1e-10 * diag(k), nu = -(k + 1))
  }
}
residual_prior <- function(k = 1) list(V = 1e-10 * diag(k), nu = -(k + 1))
priors <- function(terms, residual = residual_prior(), k = 1) {
  list(R = residual, G = setNames(rep(list(random_prior(k)), terms), paste0("G", seq_len(terms))))
}

records <- read.csv(file.path(folder, "records.csv"))
for (name in intersect(names(records), c("id", "herd", "sire", "lact", "fosternest", "score", "year"))) {
  records[[name]] <- factor(records[[name]])
}
records$animal <- if (arguments[2] == "mastitis") records$sire else records$id
path <- file.path(folder, "pedigree.csv")
pedigree <- if (file.exists(path)) read.csv(path, colClasses = "character", na.strings = "")

model <- switch(arguments[2],
  blue_tit = list(tarsus ~ sex, ~ animal + fosternest, prior = priors(2)),
  holstein_milk = list(y ~ lact + log(dim), ~ animal + id + herd, prior = priors(3)),
  birds = list(y ~ 1, ~ animal + id + year, prior = priors(3)),
  gorjanc = list(y ~ herd, ~sire, prior = priors(1)),
  kizilkaya = list(score ~ sex, ~ herd + sire,
    family = "threshold", prior = priors(2, list(V = 1, fix = 1))
  ),
  mastitis = list(cases ~ log(dim), ~ animal + herd, family = "poisson", prior = priors(2)),
  gryphon = list(cbind(birth_weight, tarsus_length) ~ trait - 1, ~ us(trait):animal,
    rcov = ~ us(trait):units, family = c("gaussian", "gaussian"),
    prior = priors(1, residual_prior(2), 2)
  )
)
if (is.null(pedigree)) records$animal <- NULL
set.seed(1)
seconds <- system.time(fit <- do.call(MCMCglmm, c(model, list(
  data = records, pedigree = pedigree, nitt = as.integer(arguments[4]), burnin = 500, thin = 1,
  verbose = FALSE
))))[["elapsed"]]
write.csv(cbind(fit$VCV, fit$CP), file.path(folder, "draws.csv"), row.names = FALSE)
cat(seconds)
