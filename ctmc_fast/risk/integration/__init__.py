"""The engine that integrates the obligors' own luck out, and so draws only the factors."""
