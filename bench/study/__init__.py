"""The benchmarking section of Smith and dos Reis (2018), through the public API: ``python -m bench.study``."""
