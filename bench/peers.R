# Times one call of ctmcd or msm inside R. Usage: Rscript peers.R TASK FILE
# The last line printed holds the best time in seconds, and a figure that shows what was computed.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]

best_of <- function(rounds, work) {
  seconds <- Inf
  for (round in seq_len(rounds)) {
    began <- Sys.time()
    result <- work()
    seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
  }
  list(seconds = seconds, result = result)
}
report <- function(seconds, figure) cat("\n", format(c(seconds, figure), digits = 15), "\n")

if (task == "msm") {
  # Writes msm's own cav data to FILE, so that both sides fit the same panel.
  library(msm)
  write.csv(data.frame(id = cav$PTNUM, time = cav$years, state = cav$state), arguments[2], row.names = FALSE)
  allowed <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))
  run <- best_of(3, function() msm(state ~ years, subject = PTNUM, data = cav, qmatrix = allowed, gen.inits = TRUE))
  report(run$seconds, -run$result$minus2loglik / 2)
  quit()
}

if (task == "msm-dage") {
  library(msm)
  columns <- data.frame(id = cav$PTNUM, time = cav$years, state = cav$state, dage = cav$dage)
  write.csv(columns, arguments[2], row.names = FALSE)
  start <- rbind(c(0, 0.13, 0, 0.04), c(0.23, 0, 0.34, 0.04), c(0, 0.13, 0, 0.31), c(0, 0, 0, 0))
  run <- best_of(2, function() {
    msm(state ~ years, subject = PTNUM, data = cav, qmatrix = start, deathexact = 4, covariates = ~dage,
        control = list(fnscale = 4000, maxit = 1000))
  })
  report(run$seconds, -run$result$minus2loglik / 2)
  quit()
}

if (task == "msm-misread") {
  library(msm)
  write.csv(data.frame(id = cav$PTNUM, time = cav$years, state = cav$state), arguments[2], row.names = FALSE)
  start <- exp(-2) * rbind(c(0, 1, 0, 1), c(0, 0, 1, 1), c(0, 0, 0, 1), c(0, 0, 0, 0))
  slips <- 0.1 * rbind(c(0, 1, 0, 0), c(1, 0, 1, 0), c(0, 1, 0, 0), c(0, 0, 0, 0))
  run <- best_of(2, function() {
    msm(state ~ years, subject = PTNUM, data = cav, qmatrix = start, ematrix = slips, deathexact = 4, hessian = FALSE,
        control = list(fnscale = 4000, maxit = 1000))
  })
  report(run$seconds, -run$result$minus2loglik / 2)
  quit()
}

if (task == "msm-panel") {
  library(msm)
  panel <- read.csv(arguments[2])
  start <- rbind(c(0, 0.2, 0), c(0.2, 0, 0.2), c(0, 0, 0))
  run <- best_of(1, function() {
    suppressWarnings(msm(rating ~ time, subject = obligor, data = panel, qmatrix = start, covariates = ~ x0 + x1,
                         control = list(fnscale = 100000, maxit = 1000)))
  })
  report(run$seconds, -run$result$minus2loglik / 2)
  quit()
}

library(ctmcd)
counts <- as.matrix(read.csv(arguments[2], row.names = 1))
h <- nrow(counts)
# EM needs a start. This one, all rates 1, is the one in ctmcd's documentation.
flat <- matrix(1, h, h) - diag(h, h)
flat[h, ] <- 0
em <- function(start) gm(counts, te = 1, method = "EM", gmguess = start)

if (task == "em") {
  run <- best_of(5, function() em(flat))
  report(run$seconds, run$result$par[h - 1, h])
} else if (task == "em-from-qo") {
  shares <- counts / pmax(rowSums(counts), 1)
  shares[h, h] <- 1
  run <- best_of(5, function() em(gm(shares, te = 1, method = "QO")$par))
  report(run$seconds, run$result$par[h - 1, h])
} else if (task == "gmci") {
  fit <- em(flat)
  run <- best_of(3, function() gmci(fit, alpha = 0.05))
  report(run$seconds, (run$result$upper[h - 1, h] - fit$par[h - 1, h]) / qnorm(0.975))
} else {
  set.seed(1)
  sweeps <- 20  # A longer run ends with a convergence test, whose seconds are no part of a sweep.
  shape <- matrix(1, h, h)
  shape[h, ] <- 0
  prior <- list(shape, c(rep(5, h - 1), Inf))
  run <- best_of(10, function() {
    gm(counts, te = 1, method = "GS", prior = prior, burnin = 10, niter = sweeps - 10, sampl_method = task)
  })
  report(run$seconds / sweeps, run$result$par[h - 1, h])
}
