# Writes formulas_data.csv, a small data set, and formulas.csv, random formulas with the fitted
# values that lm or AER::ivreg gives them (NA for a dropped row). The instrumented models are just
# identified, so that every GEL estimate equals two-stage least squares.
# Run it from the top of the checkout, in a UTF-8 locale. The stored files are from R 4.2.2.
suppressMessages({
  library(splines)
  library(AER)
})
stopifnot(l10n_info()[["UTF-8"]])
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(1)

# The data ------------------------------------------------------------------------------------

n <- 80
# These labels sort alike by code point and by dictionary, so no code depends on a locale.
g_labels <- c("1st, east", "O'Brien", "São Paulo", "west]")
h_labels <- c('a "b"', "c:d + e", "f\\g")
data <- local({
  shuffled <- function(values) sample(rep_len(values, n))
  z <- rnorm(n)
  v <- rnorm(n)
  shock <- rnorm(n)
  x <- 0.8 * z + 0.3 * v + 0.5 * shock
  w <- 0.7 * v + 0.7 * rnorm(n)
  p <- exp(0.3 * x + 0.4 * rnorm(n))
  b <- shuffled(c(TRUE, FALSE))
  g <- shuffled(g_labels)
  y <- 3 + x - w + sin(2 * x) + b + (g == "O'Brien") + shock + rnorm(n)
  data.frame(
    round(cbind(y, x, w, z, v, p), 3), k = shuffled(c(1L, 2L, 6L, 10L)), b = b, g = g,
    h = shuffled(h_labels), m = replace(round(rnorm(n), 3), sample(n, 6), NA)
  )
})

# The grammar ---------------------------------------------------------------------------------

# A rule is a list of templates. <name> stands for a fresh draw from the rule of that name, and
# <name1> for one draw that the whole template shares. Operators are joined as text, without
# parentheses, so that precedence decides what an expression means.
quoted <- function(labels) encodeString(labels, quote = '"')
rules <- list(
  real = c("x", "w", "z", "v"),
  column = c("<real>", "<real>", "<real>", "p", "k"),
  constant = c("2", "3", "0.5", "1.5", ".25", "2e-1"),
  threshold = c("0", "0.5", "-0.5", "-.2", "1"),
  code = c("2", "6"),
  glabel = quoted(g_labels),
  hlabel = c(quoted(h_labels), "'a \"b\"'"),

  operand = c(
    "<column>", "<column>", "<column>", "<constant>", "-<real>", "<real>^2", "-<real>^2",
    "p^-1", "p^<constant>", "2^-<real>", "p^2^0.5", "p^-2^0.5", "-2^<real>", "<real>**2",
    "k %% 3", "-k %% 4", "k %% -4", "k %/% 3", "-k %/% 4", "k^2 %% 7", "<real> %% 1",
    "<real> %/% 1", "k %/% 2 %% 3", "b", "<elementary>", "(<real> <sign> <column>)",
    "(<comparison>)", "k %in% c(1, <code>)"
  ),
  sign = c("+", "-"),
  operator = c(" + ", " - ", " * ", "*"),
  arithmetic = c(
    "<operand><operator><operand>", "<operand><operator><operand><operator><operand>",
    "<operand> / p<operator><operand>", "<operand> - <operand> - <operand>",
    "<operand>/2/p", "<operand> * k %% 4", "<operand> / 2 * k %/% 3"
  ),
  elementary = c(
    "log(p)", "log(p + k)", "log(k, 2)", "log(1 + <real>^2)", "exp(<real>)", "exp(-<real>^2/2)",
    "sqrt(p)", "sqrt(abs(<real>))", "abs(<real>)", "abs(<real> - p)", "pmax(<real>, <threshold>)",
    "pmin(<real>, p)", "pmax(x, w, 0)", "pmin(pmax(<real>, -1), 1)"
  ),

  order = c(">", "<", ">=", "<="),
  comparison = c(
    "<real> <order> <threshold>", "<real> <order> <real>", "k <order> <code>", "k == <code>",
    "k != <code>", "<real> + p <order> 2 * <real>", "-<real>^2 <order> -0.5", "k %% 3 == 1",
    "g == <glabel>", "g != <glabel>", "h == <hlabel>", "g %in% c(<glabel>, <glabel>)",
    "h %in% <hlabel>", "k %in% c(<code>, 10)", "k %in% 1:2", "b", "b == FALSE"
  ),
  clause = c("<comparison>", "<comparison>", "!<comparison>"),
  condition = c(
    "<clause>", "<clause> & <clause>", "<clause> | <clause>", "<clause> | <clause> & <clause>",
    "<clause> & <clause> | <clause>", "!(<clause> | <clause>) | <clause>",
    "(<clause> | <clause>) & <clause>"
  ),
  logic = c(
    "I(<condition>)", "I(<condition>)", "I(<condition>)", "I(<real> * (<condition>))",
    "I(<real> + p * !b)", "ifelse(<condition>, <operand>, <operand>)", "as.numeric(<condition>)",
    "ifelse(<clause>, <real>, ifelse(<clause>, p, 0))", "I((<clause>) + (<clause>))"
  ),

  factor = c("g", "h", "g", "h", "factor(k)", "b"),
  recoded = c(
    "factor(k)", "factor(g)", "factor(b)", "factor(k %% 3)", "factor(<comparison>)",
    "relevel(factor(g), ref=<glabel>)", "relevel(factor(h), <hlabel>)",
    'relevel(factor(k), ref="6")', "as.numeric(factor(g))", "as.numeric(factor(k))",
    "as.numeric(relevel(factor(g), ref=<glabel>))", "as.numeric(b)",
    "ifelse(<comparison>, <glabel>, <hlabel>)", "factor(k, levels=c(10, 6, 2, 1))"
  ),
  cut = c(
    "cut(<real>, 3)", "cut(<real>, breaks=4)", "cut(p, 2)", "cut(<real>, 3, right=FALSE)",
    "cut(<real>, c(-Inf, -0.5, 0.5, Inf))", "cut(k, c(0, 2, 6, 10))",
    "cut(k, breaks=c(1, 2, 6, 11), right=FALSE)", "cut(k, c(1, 2, 10), include.lowest=TRUE)",
    "as.numeric(cut(<real>, 4))", "cut(log(p), c(-5, 0, 5))"
  ),
  smooth = c("<real>", "<real>", "<real>", "log(p)"),
  basis = c(
    "poly(<column>, 2)", "poly(<smooth>, 3)", "poly(<column>, 2, raw=TRUE)",
    "poly(<smooth>, degree=3, raw=TRUE)", "bs(<smooth>)", "bs(<smooth>, df=5)",
    "bs(<smooth>, df=4, degree=2)", "bs(<smooth>, knots=c(-0.3, 0.4))",
    "bs(<smooth>, knots=0, degree=1)", "ns(<smooth>, df=3)", "ns(<smooth>, 2)", "ns(p, df=4)",
    "ns(<smooth>, knots=c(-0.3, 0.4))", "ns(<smooth>, knots=0)"
  ),
  summary = c(
    "scale(<column>)", "I(scale(<column>)^2)", "exp(scale(<real>)/2)",
    "abs(scale(<column>, scale=FALSE))", "I((<column1> - mean(<column1>))^2)",
    "I(<real1> > mean(<real1>))", "I(exp(<real1>/sd(<real1>)))", "I(abs(<real1>) > sd(<real1>))",
    "I(pmax(<real> - mean(p), -sd(k)/4))", "I((x - mean(x))*(w - mean(w))/sd(w))"
  ),
  missing = c(
    "m", "m", "I(m^2)", "exp(m)", "m*<real>", "h*m", "pmax(m, 0)", "I(m > 0)", "is.na(m)",
    "I(!is.na(m))", "ifelse(is.na(m), 0, m)", "ifelse(is.na(m), <real>, m) + is.na(m)",
    "ifelse(m > 0, <real>, p)", "ifelse(b, m, <real>)", "I(m > 0 & b)", "I(is.na(m) | m > 0)",
    "offset(m)"
  ),
  offset = c(
    "offset(<column>)", "offset(log(p))", "offset(<arithmetic>)", "offset(<real>) + offset(p/2)"
  ),

  simple = c("<column>", "<column>", "<factor>", "<factor>", "<elementary>"),
  plain = c("<simple>", "<simple>", "<simple> + <simple>", "<simple>*<real>"),
  crossed = c(
    "<simple>*<simple>", "<simple>:<column>", "<simple1> + <simple2> + <simple1>:<simple2>",
    "<factor>/<column>", "<simple>/<simple>", "<factor>/(<real> + p)", "(<simple> + p)/<real>",
    "<factor1> + <column> %in% <factor1>", "<simple1> + <simple> %in% <simple1>",
    "<factor1> + (<real> + p) %in% <factor1>", "(<simple> + <simple> + <column>)^2",
    "(x + w + <simple>)^3", "(x + <simple> + p)^2 - x:p", "(<simple> + <simple>)*<column>",
    "(<real> + p):(k + <real>)", "<real>*<simple>*<column>", "x*w*<simple1> - x:w:<simple1>",
    "<real1>*<simple> - <real1>", "<real>*<simple>:p", "<real> + <simple> - (z + v) + z",
    "<factor>/<real>/p", "<real>*p/k", "<real>:p*<simple>", "<real> + p:k %in% <factor>",
    "<simple>*(<real> + p)^2"
  ),
  left = c(
    "log(p)", "sqrt(p)", "I(y^2)", "y^2", "y - <real>", "y/p", "I(y - 2*<real>)", "abs(y)",
    "exp(y/4)", "-y", "I(y > 3)", "pmax(y, 2)", "log(y^2 + 1)", "scale(y)", "y/sd(y)",
    "y %% 3", "ifelse(b, y, -y)", "(y + p)/2", "as.numeric(y > 3 & p < 2)", "m"
  ),
  response = c("y", "y", "y", "y", "y", "<left>"),

  exogenous = c(
    "w", "w + p", "<factor>", "w*<factor>", "h/w", "log(p) + k", "poly(w, 2)", "ns(w, df=3)",
    "cut(w, 3)", "I(w > 0 & !b)", "I(-w^2 + k %% 3)", "(w + p + b)^2", "m", "<recoded>"
  )
)

# Each topic is a rule for whole formulas, with the number to keep.
topic <- function(count, ...) list(count = count, templates = c(...))
topics <- list(
  terms = topic(56, "<response> ~ <crossed>", "y ~ <crossed>", "y ~ <crossed> + <simple>"),
  intercept = topic(
    22, "y ~ 0 + <plain>", "y ~ <crossed> - 1", "y ~ -1 + <plain>", "y ~ <plain> + 0",
    "y ~ 1 + <plain>", "y ~ 0 + <plain> + 1", "y ~ <basis> - 1", "y ~ 0 + <cut> + <factor>",
    "y ~ 0 + <factor>:<factor>", "y ~ 0 + scale(<column>)", "y ~ <simple> - 1 + <simple>"
  ),
  dot = topic(
    14, "y ~ .", "y ~ . - <column>", "y ~ . - g - <real>", "y ~ . + <elementary>",
    "y ~ . + <real>:<factor>", "log(p) ~ .", "y - x ~ . - h", "y ~ . - b - 1", "y ~ . - (g + h)"
  ),
  offset = topic(14, "<response> ~ <plain> + <offset>", "y ~ <offset> + <crossed>",
                 "y ~ <offset>", "y ~ 0 + <real> + <offset>"),
  arithmetic = topic(44, "y ~ I(<arithmetic>)", "y ~ I(<arithmetic>) + <simple>",
                     "y ~ <simple>*I(<arithmetic>)"),
  logic = topic(44, "y ~ <logic>", "y ~ <logic> + <plain>", "y ~ <logic>*<real>"),
  factors = topic(22, "y ~ <recoded> + <simple>", "y ~ <recoded>*<real>"),
  cut = topic(18, "y ~ <cut>", "y ~ <cut> + <plain>", "y ~ <cut>*<real>"),
  bases = topic(28, "<response> ~ <basis>", "y ~ <basis> + <plain>", "y ~ <basis>*<simple>"),
  summaries = topic(14, "y ~ <summary> + <simple>", "y ~ <summary>*<real>"),
  missing = topic(22, "y ~ <missing> + <simple>", "<response> ~ <plain> + <missing>"),
  left = topic(22, "<left> ~ <plain>"),
  instruments = topic(
    44, "<response> ~ x + <exogenous1> | z + <exogenous1>",
    "y ~ x + w + <factor1> | <factor1> + z + v", "y ~ x*<factor1> | z*<factor1>",
    "y ~ <factor1>/x | <factor1>/z", "y ~ 0 + x + <exogenous1> | 0 + z + <exogenous1>",
    "y ~ poly(x, 2) + <exogenous1> | poly(z, 2) + <exogenous1>", "y ~ <plain> | <plain>",
    "y ~ x + I(x^2) | ns(z, df=2)", "y ~ x + <exogenous1> | <logic> + <exogenous1>",
    "y ~ x | I(z + <operand>)", "y ~ x + w | cut(z + v, 3)",
    "y ~ x + <simple1> | I(z + m/4) + <simple1>",
    "y ~ x + <exogenous1> + offset(<column>) | z + <exogenous1>", "y ~ x + w - 1 | z + v - 1"
  ),
  instruments_dot = topic(
    24, "<response> ~ x + <exogenous> | . - x + z", "y ~ x + w + <factor> | . - x - w + z + v",
    "y ~ <exogenous> + x | . + z - x", "y ~ x*<factor1> | . - x - x:<factor1> + z + z:<factor1>",
    "y ~ x + <exogenous> - 1 | . - x + z", "y ~ log(p) + <exogenous> | . - log(p) + z",
    "y ~ x + w + <simple> | . - (x + w) + z + v"
  )
)

# Templates are dealt like cards, so that each is used before any is used again.
decks <- new.env()
deal <- function(name, templates) {
  if (!length(decks[[name]])) decks[[name]] <- templates[sample.int(length(templates))]
  card <- decks[[name]][1]
  decks[[name]] <- decks[[name]][-1]
  card
}

expand <- function(template) {
  slots <- gregexpr("<[a-z]+[0-9]?>", template)
  shared <- list()
  regmatches(template, slots) <- list(vapply(regmatches(template, slots)[[1]], function(slot) {
    name <- gsub("[<>0-9]", "", slot)
    if (!grepl("[0-9]", slot) || is.null(shared[[slot]])) {
      shared[[slot]] <<- expand(deal(name, rules[[name]]))
    }
    shared[[slot]]
  }, ""))
  template
}

# The formulas that are kept ------------------------------------------------------------------

# A formula is evaluated with comparisons that stop if they never vary or hang on rounding.
guarded <- new.env()
for (name in c("==", "!=", "<", ">", "<=", ">=", "%in%")) local({
  compare <- get(name)
  elementwise <- name != "%in%"
  assign(name, envir = guarded, function(a, b) {
    outcome <- compare(a, b)
    stopifnot(any(outcome, na.rm = TRUE), !all(outcome, na.rm = TRUE))
    if (elementwise && is.numeric(a)) stopifnot(!any(a != b & abs(a - b) < 1e-9, na.rm = TRUE))
    outcome
  })
})

rank_of <- function(matrix) qr(matrix)$rank

# R's design must span what a dummy for every level spans, with a logical as one 0/1 column.
# That leaves out the models in which gelresid deliberately codes a term otherwise.
check_design <- function(design, terms, frame) {
  terms <- delete.response(terms)
  for (name in names(frame)) {
    column <- frame[[name]]
    if (is.logical(column)) frame[[name]] <- as.numeric(column)
    if (is.character(column) || is.factor(column)) {
      frame[[name]] <- outer(as.character(column), unique(as.character(column)), "==") + 0
    }
  }
  full <- model.matrix(terms, structure(frame, terms = terms))
  stopifnot(
    ncol(design) <= 20, rank_of(design) == ncol(design), rank_of(full) == ncol(design),
    rank_of(cbind(design, full)) == ncol(design), hat(design, intercept = FALSE) < 0.99,
    kappa(scale(design, center = FALSE), exact = TRUE) < 1e3
  )
}

fitted_values <- function(text, instrumented) {
  formula <- as.formula(text, env = guarded)
  if (instrumented) {
    fit <- ivreg(formula, data = data, x = TRUE)
    x <- fit$x$regressors
    z <- fit$x$instruments
    check_design(x, fit$terms$regressors, fit$model)
    check_design(z, fit$terms$instruments, fit$model)
    stopifnot(ncol(x) == ncol(z), cancor(x, z, FALSE, FALSE)$cor > 0.1)
    # ivreg leaves an offset out of its fitted values, where lm includes it.
    values <- drop(x %*% coef(fit)) + if (is.null(fit$offset)) 0 else fit$offset
  } else {
    fit <- lm(formula, data = data, x = TRUE)
    z <- fit$x
    check_design(z, terms(fit), fit$model)
    values <- drop(fitted(fit))
  }
  residuals <- as.numeric(model.response(fit$model)) - values
  rows <- as.integer(rownames(fit$model))
  # gelresid learns summaries, bases and breaks after it drops rows, and R before.
  learns <- grepl("\\b(mean|sd|scale|poly|bs|ns|cut)\\(", text)
  stopifnot(
    abs(residuals) > 1e-6, abs(crossprod(z, residuals)) < 1e-7, is.na(data$m[-rows]),
    !learns || (length(rows) == n && !grepl("\\bm\\b", text))
  )
  replace(rep(NA, n), rows, values)
}

lines <- character()
for (name in names(topics)) {
  kept <- character()
  while (length(kept) < topics[[name]]$count) {
    template <- deal(paste("topic", name), topics[[name]]$templates)
    for (attempt in 1:20) {
      text <- expand(template)
      refuse <- function(condition) NULL
      values <- tryCatch(
        fitted_values(text, startsWith(name, "instruments")), error = refuse, warning = refuse
      )
      if (is.null(values) || text %in% c(names(lines), names(kept))) next
      cell <- paste0('"', gsub('"', '""', text), '"')
      kept[text] <- paste(c(name, cell, sprintf("%.12g", values)), collapse = ",")
      break
    }
  }
  lines <- c(lines, kept)
}

header <- paste(c("topic", "formula", seq_len(n)), collapse = ",")
writeLines(c(header, lines), "tests/reference/formulas.csv")
write.csv(data, "tests/reference/formulas_data.csv", row.names = FALSE)
