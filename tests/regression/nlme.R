# Rscript tests/regression/nlme.R > tests/regression/nlme.json, from the root of the repository.
library(nlme)

growth <- subset(read.csv("jaxfa/datasets/data/dental.csv"), deleted == 0)
growth$visit <- (growth$age - 6) / 2
mean <- distance ~ sex * age
tight <- list(tolerance = 1e-12, msTol = 1e-14, maxIter = 500, msMaxIter = 500)
by_gls <- function(formula = mean, ...) gls(formula, growth, ..., control = tight)
by_lme <- function(random, formula = mean, ...) lme(formula, growth, random, ..., control = tight)
ar1 <- corAR1(form = ~ visit | subject)

fit_all <- function() list(
  independent = by_gls(),
  ar1 = by_gls(correlation = ar1),
  compound = by_gls(correlation = corCompSymm(form = ~ 1 | subject)),
  unstructured = by_gls(
    correlation = corSymm(form = ~ visit | subject), weights = varIdent(form = ~ 1 | visit)
  ),
  groups = by_gls(weights = varIdent(form = ~ 1 | sex)),
  intercept = by_lme(~ 1 | subject),
  slope = by_lme(~ age | subject),
  intercept_ar1 = by_lme(~ 1 | subject, correlation = ar1),
  ml = by_lme(~ 1 | subject, method = "ML"),
  ml_additive = by_lme(~ 1 | subject, distance ~ sex + age, method = "ML")
)

# The errors of the variances come from differences. The default step leaves rounding in their third
# digit, and a longer one a bias in proportion to it, which two steps remove by extrapolation.
tight$.relStep <- 2e-3
coarse <- fit_all()
tight$.relStep <- 1e-3
fits <- fit_all()
log_sigma_se <- function(fit) sqrt(fit$apVar["lSigma", "lSigma"])

one <- function(fit, rough) {
  mixed <- inherits(fit, "lme")
  list(
    coef = unname(if (mixed) fixef(fit) else coef(fit)),
    se = unname(sqrt(diag(vcov(fit)))),
    criteria = c(logLik(fit), AIC(fit), BIC(fit)),
    variance = fit$sigma^2,
    random = if (mixed) as.vector(getVarCov(fit)),
    # The error of log(sigma).
    log_sigma_se = if (is.matrix(fit$apVar)) 2 * log_sigma_se(fit) - log_sigma_se(rough),
    residuals = lapply(
      c(response = "response", pearson = "pearson", normalized = "normalized"),
      function(type) as.vector(residuals(fit, type = type))[1:12]
    ),
    marginal = if (mixed) as.vector(residuals(fit, level = 0))[1:12]
  )
}

pairs <- list(
  c("independent", "ar1"), c("ar1", "unstructured"), c("compound", "unstructured"),
  c("independent", "groups"), c("independent", "intercept"), c("intercept", "slope"),
  c("compound", "slope"), c("slope", "unstructured"), c("intercept", "intercept_ar1"),
  c("ar1", "intercept_ar1"), c("ml_additive", "ml")
)
test <- function(pair) {
  first <- fits[[pair[1]]]
  second <- fits[[pair[2]]]
  first$call$model <- second$call$model <- first$call$fixed <- second$call$fixed <- mean
  table <- anova(first, second)
  list(models = pair, test = c(table$L.Ratio[2], diff(table$df), table$`p-value`[2]))
}

cat(jsonlite::toJSON(
  list(fits = Map(one, fits, coarse), tests = lapply(pairs, test)),
  auto_unbox = TRUE, digits = I(9), null = "null"
), "\n", sep = "")
