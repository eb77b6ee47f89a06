# Makes delta_method.csv. Run it in this folder, with the packages car and sandwich.
wages <- read.csv("data/wage1_columns.csv")
fit <- lm(log(wage) ~ exper + I(exper^2) + educ, wages)
estimates <- setNames(coef(fit), c("b0", "exper", "square", "educ"))
covariance <- sandwich::vcovHC(fit, type = "HC0")
dimnames(covariance) <- list(names(estimates), names(estimates))
expressions <- c(
  "-exper/(2*square)", "100*(exp(educ) - 1)", "(exper + 20*square)/educ",
  "exp(b0 + 12*educ)*sqrt(exper)", "log(educ) - pnorm(b0)^2"
)
found <- t(sapply(expressions, function(g) unlist(car::deltaMethod(estimates, g, covariance))[1:2]))
table <- data.frame(expression = expressions, value = found[, 1], bse = found[, 2])
write.csv(table, "delta_method.csv", row.names = FALSE)
