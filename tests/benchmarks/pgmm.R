# Times plm::pgmm in two steps. Arguments: a CSV file and the number of timed runs.
suppressMessages(library(plm))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
fit <- function() {
  pgmm(y ~ lag(y) + x | lag(y, 2:99), pdata.frame(data, c("id", "t")),
    effect = "individual", model = "twosteps"
  )
}
seconds <- Inf
for (run in seq_len(as.integer(arguments[2]))) {
  seconds <- min(seconds, system.time(result <- fit())[["elapsed"]])
}
cat(format(c(seconds, coef(result)), digits = 15), "\n")
