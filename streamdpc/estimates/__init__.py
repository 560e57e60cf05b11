"""What a channel should have read, and will: for cleaning and for forecasts."""
