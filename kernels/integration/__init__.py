"""The characteristic function of a portfolio's loss, given paths of the factors."""
