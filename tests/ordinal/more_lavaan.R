# Fit the models of more_cases.py, which runs this: Rscript more_lavaan.R FOLDER

suppressMessages(library(lavaan))
folder <- commandArgs(trailingOnly = TRUE)[1]
asked <- jsonlite::read_json(file.path(folder, "models.json"))

fits <- Map(function(name, case) {
  options <- lapply(case[[2]], unlist)
  names(options) <- gsub("_", ".", names(options))
  data <- read.csv(file.path(folder, paste0(name, ".csv")))
  do.call("cfa", c(list(model = case[[1]], data = data), options))
}, names(asked$models), asked$models)

described <- function(fit) {
  raw <- parameterEstimates(fit)
  if (is.null(raw$group)) raw$group <- as.integer(raw$op != ":=")
  kept <- !(raw$op == "~*~" & fit@Options$parameterization == "theta")
  wanted <- c("df", "chisq", "srmr", paste0(c("chisq", "cfi", "tli", "rmsea"), ".scaled"))
  list(
    version = as.character(packageVersion("lavaan")),
    fit = as.list(fitMeasures(fit, wanted)),
    params = cbind(raw[c("lhs", "op", "rhs", "group", "est", "se")],
                   standardizedSolution(fit)[c("est.std", "se")])[kept, ],
    mi = head(modindices(fit, sort. = TRUE), 3)$mi
  )
}
nested <- lapply(asked$nested, function(pair) {
  unlist(lavTestLRT(fits[[pair[[2]]]], fits[[pair[[1]]]])[2, c("Chisq diff", "Df diff")], use.names = FALSE)
})

cat(jsonlite::toJSON(
  c(lapply(fits, described), list(nested = nested)),
  auto_unbox = TRUE, dataframe = "values", digits = I(6), na = "null"
))
