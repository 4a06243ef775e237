"""From cells to meaning: numbers, dates, lengths of time, headers and the records below them."""
