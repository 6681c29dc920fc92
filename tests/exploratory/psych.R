# Writes psych.json, with psych 2.2.9. Run it from the root of the project.
library(psych)

marks <- as.matrix(read.csv("jaxfa/datasets/data/exam_marks.csv"))
gappy <- marks
gappy[matrix(seq_along(marks) - 1, ncol = 5, byrow = TRUE) %% 11 == 0] <- NA
bodies <- Filter(is.numeric, read.csv("jaxfa/datasets/data/ais.csv"))[c(1, 3, 4, 6, 7, 8, 9, 11)]
indefinite <- outer(c(.9, .85, .8, .7, .6, .5), c(.9, .85, .8, .7, .6, .5))
diag(indefinite) <- 1
indefinite[1, 2] <- indefinite[2, 1] <- 0.35
indefinite[1, 3] <- indefinite[3, 1] <- 0.9
indefinite[2, 3] <- indefinite[3, 2] <- 0.8

numbers <- function(x) paste0("[", paste(signif(c(x), 11), collapse = ", "), "]")
case <- function(name, x, q, ...) {
  loadings <- function(rotate = "none", ...) fa(x, q, rotate = rotate, ...)$loadings
  parts <- list(
    minres = loadings(), pa = loadings(fm = "pa"), oblimin = loadings("oblimin"),
    converged = loadings(fm = "pa", min.err = 1e-12, max.iter = 2000), ...
  )
  lines <- paste0('  "', names(parts), '": ', sapply(parts, numbers), collapse = ",\n")
  paste0('"', name, '": {\n', lines, "\n}")
}
cases <- c(
  case("marks", marks, 2), case("gappy", gappy, 2), case("bodies", bodies, 3),
  case("indefinite", indefinite, 1, matrix = indefinite)
)
writeLines(c("{", paste(cases, collapse = ",\n"), "}"), "tests/exploratory/psych.json")
