"""Named readings become a row of numbers."""
