# One BGLR run for benchmarks/shapes.py: Rscript bglr.R FOLDER ITERATIONS
suppressMessages(library(BGLR))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
records <- read.csv("records.csv")
n <- nrow(records)
relationships <- matrix(readBin("matrix.bin", "double", n * n), n)
terms <- list(
  list(~ factor(sex), data = records, model = "FIXED"),
  additive = list(K = relationships, model = "RKHS")
)
set.seed(1)
used <- system.time(BGLR(records$y,
  ETA = terms, nIter = as.integer(arguments[2]), burnIn = 500, thin = 1, verbose = FALSE
))
draws <- cbind(additive = scan("ETA_additive_varU.dat"), residual = scan("varE.dat"))
write.csv(draws[-(1:500), ], "draws.csv", row.names = FALSE)
cat(used[["user.self"]] + used[["sys.self"]])
