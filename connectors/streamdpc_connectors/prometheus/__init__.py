"""Score Prometheus queries: their past, and then their present."""
