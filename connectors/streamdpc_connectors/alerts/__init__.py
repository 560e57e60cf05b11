"""Incidents out to people: what is worth a message, how it reads, and how it gets there."""
