# Makes contrasts.csv: lm's coefficients under calls of contr.*. Run it in this folder.
data <- read.csv("data/wage1_columns.csv")
# The levels are 2, 3, 5 and 9, so that no position is mistaken for a label unseen.
data$k <- factor(c(2, 3, 5, 9)[data$educ %% 4 + 1])
calls <- c(
  "contr.treatment", "contr.treatment(4)", "contr.treatment(n=4, base=3)", "contr.treatment(4, 2)",
  "contr.treatment(4, base=2, contrasts=TRUE)", "contr.treatment(c(2, 3, 5, 9), base=3)",
  "contr.SAS", "contr.SAS(4)", "contr.sum", "contr.sum(4)", "contr.sum(c(2, 3, 5, 9))",
  "contr.helmert", "contr.helmert(4)", "contr.helmert(4, TRUE)", "contr.poly", "contr.poly(4)",
  "contr.poly(4, scores=c(2, 3, 5, 9))", "contr.poly(4, c(1, 2, 4, 8))", "contr.poly(1:4)"
)
found <- t(sapply(calls, function(call) coef(lm(paste0("wage ~ C(k, ", call, ")"), data))))
colnames(found) <- paste0("b", 0:3)
write.csv(data.frame(call = calls, found), "contrasts.csv", row.names = FALSE)
