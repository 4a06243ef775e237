"""The posterior of a generator, by Markov chain Monte Carlo."""
