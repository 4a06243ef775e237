"""What the estimators share: the result, the checks on allowed moves, the solver and the matrix logarithm."""
