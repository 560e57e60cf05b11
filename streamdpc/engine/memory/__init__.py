"""Which past rows are kept: the window whole, a sample of all the rest, and the seasons."""
