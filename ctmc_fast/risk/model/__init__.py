"""The model of a simulation: the copula, loadings, recovery, valuation and the schedule of resets."""
