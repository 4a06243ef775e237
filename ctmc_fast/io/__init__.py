"""Files in and out. `sheets` and `records` find a table; the three readers understand it."""
