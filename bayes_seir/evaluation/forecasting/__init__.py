"""Weekly forecasts, and their scores."""
