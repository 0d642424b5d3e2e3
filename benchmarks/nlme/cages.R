# Rscript cages.R R|C TOLERANCE, in the folder that mixed_peers.py has prepared.
# Prints a line for each row of starts.txt: CPU seconds, then the medians, spreads and sigmas, or NaN after a failure.
library(nlme)
library(deSolve)
words <- commandArgs(TRUE)
tolerance <- as.numeric(words[2])
counts <- read.csv("counts.csv", stringsAsFactors = TRUE)
starts <- log(unname(as.matrix(read.table("starts.txt"))))
initial <- scan("initial.txt", quiet = TRUE)
times <- c(0, sort(unique(counts$time)))

if (words[1] == "C") {
  stopifnot(system("R CMD SHLIB cages.c", ignore.stdout = TRUE) == 0)
  dyn.load(paste0("cages", .Platform$dynlib.ext))
  path <- function(p) lsoda(initial, times, "rates", p, tolerance, tolerance, dllname = "cages", initfunc = "take")
} else {
  equations <- function(t, y, p) {
    list(c((p[1] * (1 - y[1] / p[5]) - p[2] * y[2]) * y[1], (p[4] * y[1] - p[3]) * y[2]))
  }
  path <- function(p) lsoda(initial, times, equations, p, tolerance, tolerance)
}

# One solve for each cage serves all its rows.
predicted <- function(alpha, beta, gamma, delta, K, time, state, cage) {
  values <- exp(cbind(alpha, beta, gamma, delta, K, deparse.level = 0))
  places <- cbind(match(time, times), state + 1)
  sizes <- numeric(length(time))
  for (rows in split(seq_along(time), cage, drop = TRUE)) sizes[rows] <- path(values[rows[1], ])[places[rows, ]]
  log(sizes)
}

estimates <- function(start) {
  found <- nlme(
    log(count) ~ predicted(alpha, beta, gamma, delta, K, time, state, cage),
    data = counts, fixed = alpha + beta + gamma + delta + K ~ 1, random = pdDiag(alpha + gamma + K ~ 1),
    groups = ~cage, weights = varIdent(form = ~ 1 | state), start = start, method = "ML"
  )
  spreads <- sqrt(diag(as.matrix(found$modelStruct$reStruct[[1]])))
  sigmas <- coef(found$modelStruct$varStruct, unconstrained = FALSE, allCoef = TRUE)[c("1", "2")]
  c(exp(fixef(found)), found$sigma * c(spreads, sigmas))
}

cpu <- function() sum(proc.time()[1:2])
for (i in seq_len(nrow(starts))) {
  began <- cpu()
  found <- tryCatch(estimates(starts[i, ]), error = function(failure) {
    message(failure)
    rep(NaN, 10)
  })
  cat("result", cpu() - began, format(found, digits = 12), "\n")
}
