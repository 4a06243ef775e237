"""Read forecasts."""
