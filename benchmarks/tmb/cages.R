# Rscript cages.R loglik|fit STEPS CAGES, in the folder that process_peers.py has prepared.
# Prints a line for each row of points.txt: CPU seconds, then the log-likelihood there or the fit from there.
library(TMB)
words <- commandArgs(TRUE)
steps <- as.integer(words[2])
cages <- as.integer(words[3])
if (!file.exists(dynlib("cages"))) invisible(compile("cages.cpp", flags = "-O2", framework = "TMBad"))
dyn.load(dynlib("cages"))
counts <- scan("counts.txt", quiet = TRUE)
counts <- array(counts, c(cages, length(counts) / cages / 2, 2))
points <- log(unname(as.matrix(read.table("points.txt"))))
data <- list(counts = counts, initial = scan("initial.txt", quiet = TRUE), steps = steps)
z <- log(counts[, rep(seq_len(dim(counts)[2]), each = steps), ] + 0.5)
taped <- function(logs) MakeADFun(data, list(logs = logs, z = z), random = "z", DLL = "cages", silent = TRUE)
cpu <- function() sum(proc.time()[1:2])

objective <- taped(points[1, ])
invisible(objective$fn(points[1, ]))
for (i in seq_len(nrow(points))) {
  began <- cpu()
  if (words[1] == "loglik") {
    found <- -objective$fn(points[i, ])  # the inner search starts from an earlier mode, as it does in a fit
  } else {
    objective <- taped(points[i, ])
    found <- exp(suppressWarnings(nlminb(objective$par, objective$fn, objective$gr))$par)
    sdreport(objective)
  }
  cat("result", cpu() - began, format(found, digits = 12), "\n")
}
