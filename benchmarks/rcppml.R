# Time RcppML's NMF on one thread: Rscript rcppml.R FOLDER ROWS COLUMNS RANK SEED LIMIT TOLERANCE
#
# FOLDER holds raw doubles: `x`, by columns, or the nonzeros `x` with their `i` and `j`. The factors
# go there as `w` and `h`. Prints the seconds and the iterations. A LIMIT of iterations or a
# TOLERANCE of NA keeps the default.

suppressMessages({
  library(Matrix)
  library(RcppML)
})
setRcppMLthreads(1)

given <- commandArgs(trailingOnly = TRUE)
setwd(given[1])
numbers <- type.convert(given[-1], as.is = TRUE)
doubles <- function(name) readBin(name, "double", file.size(name) / 8)

x <- if (file.exists("i")) {
  sparseMatrix(doubles("i"), doubles("j"), x = doubles("x"), dims = numbers[1:2], index1 = FALSE)
} else {
  matrix(doubles("x"), numbers[1], numbers[2])
}
fit <- function(...) nmf(x, numbers[3], seed = numbers[4], verbose = FALSE, ...)

invisible(fit(maxit = 1)) # whatever it loads on first use is not counted
stops <- Filter(Negate(is.na), list(maxit = numbers[5], tol = numbers[6]))
began <- Sys.time()
model <- do.call(fit, stops)
seconds <- as.numeric(Sys.time() - began, units = "secs")

writeBin(as.vector(t(model$w) * model$d), "w")
writeBin(as.vector(model$h), "h")
cat(seconds, model$iter, "\n")
