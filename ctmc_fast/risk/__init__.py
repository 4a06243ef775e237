"""From a portfolio and a chain to losses and capital charges."""
