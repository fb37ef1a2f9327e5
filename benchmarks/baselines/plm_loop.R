# Pesaran and Yang's baseline design with plm's FE (clustered) and MG; plm has no TMG.
# Arguments: n, T, replications. Prints seconds per replication.
suppressMessages(library(plm))
given <- as.integer(commandArgs(trailingOnly = TRUE))
n <- given[1]; periods <- given[2]; reps <- given[3]

replication <- function() {
  id <- rep(seq_len(n), each = periods)
  variance <- (1 + rnorm(n)^2) / 2
  tie <- sqrt(2) * (variance - 1)
  x <- (1 + rnorm(n))[id] + sqrt(variance)[id] * rnorm(n * periods)
  error <- 4.339 * sqrt((1 + rnorm(n)^2) / 2)[id] * (rexp(n * periods) - 1)
  y <- (1 + tie / 2 + rnorm(n) / 2)[id] + (1 + tie / 2 + rnorm(n) / 2)[id] * x + error
  data <- pdata.frame(data.frame(id, t = seq_len(periods), x, y), index = c("id", "t"))
  within <- plm(y ~ x, data, model = "within")
  c(coef(within), vcovHC(within), coef(pmg(y ~ x, data, model = "mg")))
}

invisible(replication())
cat(system.time(for (r in seq_len(reps)) replication())[["elapsed"]] / reps)
