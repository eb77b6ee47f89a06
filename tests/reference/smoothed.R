# Writes smoothed.csv: smoothed EL from R's gmm package on the Euler data, in a linear form.
# Run it from the top of the checkout.
suppressMessages(library(gmm))
data <- 100 * log(read.csv("data/euler.csv"))
rows <- NULL
for (kernel in c("Truncated", "Bartlett")) for (bandwidth in c(2, 4.5)) {
  fit <- gel(R ~ R1, ~ c1 + R1, data = data, smooth = TRUE, kernel = kernel,
             bw = function(...) bandwidth, Lambdacontrol = list(rel.tol = 1e-13),
             control = list(reltol = 1e-15))
  rows <- rbind(rows, data.frame(
    kernel = tolower(kernel), bandwidth = bandwidth, Intercept = coef(fit)[[1]],
    slope = coef(fit)[[2]], lr = specTest(fit)$test[1, 1]
  ))
}
write.csv(rows, "tests/reference/smoothed.csv", row.names = FALSE, quote = FALSE)
