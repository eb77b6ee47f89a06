# Times gmm::gel on the benchmark model. Arguments: a CSV file and the number of timed runs.
suppressMessages(library(gmm))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
fit <- function(rows) {
  gel(y ~ x + w1 + w2 + w3, ~ w1 + w2 + w3 + z1 + z2 + z3 + z4 + z5 + z6 + z7, data = rows)
}
invisible(fit(head(data, 300)))
seconds <- Inf
for (run in seq_len(as.integer(arguments[2]))) {
  seconds <- min(seconds, system.time(result <- fit(data))[["elapsed"]])
}
cat(format(c(seconds, coef(result)), digits = 15), "\n")
