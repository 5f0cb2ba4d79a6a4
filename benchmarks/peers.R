# Times R's engines on a CSV whose last two columns are the target and the environment.
#   Rscript peers.R gam table.csv sets.txt     seconds for all the listed sets
#   Rscript peers.R forest table.csv           seconds for the fits of tests C, D(iii), E(iv)
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2])
X <- table[, seq_len(ncol(table) - 2), drop = FALSE]
y <- table[[ncol(table) - 1]]
site <- factor(table[[ncol(table)]])
elapsed <- function(work) system.time(work)[["elapsed"]]

test_set <- function(columns) {
  terms <- c("1", sprintf("s(%s)", columns))
  noise <- residuals(mgcv::gam(reformulate(terms, "y"), data = cbind(X, y = y)))
  for (level in levels(site)) wilcox.test(noise[site == level], noise[site != level])
  oneway.test(abs(noise - ave(noise, site, FUN = median)) ~ site, var.equal = TRUE)
}

if (arguments[1] == "gam") {
  test_set(names(X)[1])
  cat(elapsed(for (columns in strsplit(readLines(arguments[3]), " ")) test_set(columns)))
} else {
  grow <- function(inputs, target) randomForest::randomForest(inputs, target, ntree = 100)
  train <- sample(length(y), round(2 * length(y) / 3))
  fit_pair <- function(added, target) {
    for (column in list(added, sample(added))) {
      inputs <- cbind(X, added = column)
      predict(grow(inputs[train, ], target[train]), inputs[-train, ])
    }
  }
  best <- function(work) min(replicate(5, elapsed(work())))
  cat(
    best(function() fit_pair(y, site)),
    best(function() fit_pair(site, y)),
    best(function() grow(X, y))
  )
}
