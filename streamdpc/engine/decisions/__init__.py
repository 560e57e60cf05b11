"""From the checks' errors to a score, a blame, and whether the row is learnt."""
