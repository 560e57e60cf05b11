"""What every connector shares: from a record's fields to a row, its verdict and its output."""
