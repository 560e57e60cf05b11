"""What normal is, and what it makes of each new row."""
