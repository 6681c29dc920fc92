# The R side of the benchmarks: Rscript peers.R CASE DATA.csv
# For each line of input it does the work once, and prints the seconds and the results.

arguments <- commandArgs(trailingOnly = TRUE)
y <- as.matrix(read.csv(arguments[2], header = FALSE, na.strings = "nan"))
if (endsWith(arguments[1], "bootstrap")) { # The first 25 columns are data, and the rest are row counts.
  counts <- y[, -(1:25)]
  y <- y[, 1:25]
}
if (startsWith(arguments[1], "many")) { # Data sets of 200 rows, one below another.
  tables <- split.data.frame(y, (seq_len(nrow(y)) - 1) %/% 200)
  y <- tables[[1]]
}
n <- nrow(y)
p <- ncol(y)
set.seed(1)

# factanal minimises log|Sigma| + tr(Sigma^-1 S) - log|S| - p.
loglik <- function(fit, covariance) {
  log_det <- as.numeric(determinant(covariance)$modulus)
  -n / 2 * (p * log(2 * pi) + log_det + p + fit$criteria[["objective"]])
}

# It is given the covariance matrix, computed once, and does not rotate.
grid <- function(counts) {
  covariance <- cov(y) * (n - 1) / n
  sapply(counts, function(q) {
    fit <- factanal(covmat = covariance, factors = q, rotation = "none", control = list(nstart = 10))
    loglik(fit, covariance)
  })
}

# The uniquenesses' draws, under jaxfa's prior on them, from one chain.
gibbs <- function(q) {
  draws <- MCMCpack::MCMCfactanal(
    y, q, burnin = 300, mcmc = 3000, thin = 3, a0 = 2, b0 = 0.2, L0 = 0.1
  )
  c(t(draws[, startsWith(colnames(draws), "Psi")]))
}

bootstrap <- function() {
  start <- factanal(y, 5, rotation = "none")$uniquenesses
  apply(counts, 2, function(count) {
    covariance <- crossprod(y * sqrt(count)) / n - tcrossprod(crossprod(y, count) / n)
    loglik(factanal(covmat = covariance, factors = 5, rotation = "none", start = start), covariance)
  })
}

many <- function() {
  sapply(tables, function(rows) {
    covariance <- cov(rows) * (n - 1) / n
    loglik(factanal(covmat = covariance, factors = 2, rotation = "none"), covariance)
  })
}

# The fit, geomin and observed standard errors, with no test statistic or baseline model.
rotated_errors <- function(rows = y, q = 5) {
  fit <- lavaan::efa(
    as.data.frame(rows),
    nfactors = q, rotation = "geomin", rotation.args = list(rstarts = 30, geomin.epsilon = 0.001),
    information = "observed", missing = if (anyNA(rows)) "ml" else "listwise",
    test = "none", baseline = FALSE, output = "lavaan"
  )
  lavaan::standardizedSolution(fit)
  fit@loglik$loglik
}

confirm <- function(n_factors, n_items, ...) {
  items <- split(colnames(y)[1:(n_factors * n_items)], rep(1:n_factors, each = n_items))
  model <- paste0("f", 1:n_factors, " =~ ", sapply(items, paste, collapse = " + "), collapse = "\n")
  suppressMessages(library(lavaan))
  cfa(model, as.data.frame(y), ...)
}

# Naming the indices spares those that jaxfa does not give.
indices <- function(fit) {
  names <- c("chisq", "df", "pvalue", "cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper")
  lavaan::fitMeasures(fit, c("logl", names, "srmr", "aic", "bic"))[["logl"]]
}

cfa_gaps <- function() {
  fit <- confirm(5, 5, missing = "ml")
  lavaan::parameterEstimates(fit)
  indices(fit)
}

# Minus half the weighted sum of squares stands for the log-likelihood.
ordinal_indices <- function(fit) {
  names <- paste0(c("chisq", "pvalue", "cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper"), ".scaled")
  -lavaan::fitMeasures(fit, c("chisq", names, "srmr"))[["chisq"]] / 2
}

ordinal_cfa <- function() {
  fit <- confirm(5, 5, ordered = TRUE)
  lavaan::parameterEstimates(fit)
  ordinal_indices(fit)
}

ordinal_efa <- function() {
  fit <- lavaan::efa(
    as.data.frame(y),
    nfactors = 5, ordered = TRUE, rotation = "geomin",
    rotation.args = list(rstarts = 30, geomin.epsilon = 0.001), output = "lavaan"
  )
  lavaan::standardizedSolution(fit)
  ordinal_indices(fit)
}

# Neither gives standard errors, which jaxfa does.
polychoric_psych <- function() {
  psych::polychoric(y, correct = 0, progress = FALSE)
  numeric()
}

polychoric_lavaan <- function() {
  lavaan::lavCor(as.data.frame(y), ordered = colnames(y), missing = "pairwise")
  numeric()
}

# The time is that of lavaan's own bootstrap. The likelihoods, which are found once and not timed,
# are those of jaxfa's resamples.
cfa_bootstrap <- function() {
  fit <- confirm(5, 5)
  logliks <- apply(counts, 2, function(count) {
    rows <- as.data.frame(y[rep(1:n, count), ])
    lavaan::lavaan(lavaan::parTable(fit), rows, se = "none", baseline = FALSE)@loglik$loglik
  })
  function() {
    lavaan::bootstrapLavaan(fit, R = ncol(counts))
    logliks
  }
}

# With no standard errors, which jaxfa's table does not need either.
invariance <- function() {
  equal <- c("", "loadings", "intercepts", "residuals")
  fits <- lapply(1:4, function(k) {
    confirm(3, 3, group = "V10", group.equal = equal[min(k, 2):k], se = "none")
  })
  lavaan::lavTestLRT(fits[[1]], fits[[2]], fits[[3]], fits[[4]])
  sapply(fits, indices)
}

# EMMIXmfa with its own defaults, given only the model.
mixture <- function(name, ...) getExportedValue("EMMIXmfa", name)(y, ...)$logL

cases <- list(
  mixture_wines = function() mixture("mtfa", 3, 2, sigma_type = "unique", D_type = "common"),
  mixture_athletes = function() mixture("mfa", 2, 2, sigma_type = "unique", D_type = "unique"),
  mixture_common = function() mixture("mcfa", 3, 2),
  cfa_gaps = cfa_gaps,
  cfa_bootstrap = if (arguments[1] == "cfa_bootstrap") cfa_bootstrap(),
  invariance = invariance,
  ordinal_cfa = ordinal_cfa,
  ordinal_efa = ordinal_efa,
  polychoric_psych = polychoric_psych,
  polychoric_lavaan = polychoric_lavaan,
  bootstrap = bootstrap,
  rotated_errors = rotated_errors,
  many = many,
  many_errors = function() sapply(tables, rotated_errors, q = 2),
  gibbs_5 = function() gibbs(5),
  grid_10 = function() grid(1:10),
  grid_6 = function() grid(1:6)
)

requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  seconds <- system.time(results <- cases[[arguments[1]]]())[["elapsed"]]
  cat("[", toString(sprintf("%.6f", c(seconds, results))), "]\n")
  flush(stdout())
}
