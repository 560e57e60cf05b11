"""The names of the checks and the statuses, and the numbers that stand for them."""

CHECKS = ("spike", "noise", "shift", "drift", "novel", "common", "season", "stuck", "silent")
SPIKE, NOISE, SHIFT, DRIFT, NOVEL, COMMON, SEASON, STUCK, SILENT = range(9)
N_ERRORS = 7  # the first seven measure an error. The last two count rows
# The order in which users, and saved settings, have them.
REASONS = ("spike", "noise", "shift", "drift", "common", "stuck", "silent", "season", "novel")

STATUSES = ("warming_up", "normal", "anomaly", "shifted", "rebaselined")
WARMING_UP, NORMAL, ANOMALY, SHIFTED, REBASELINED = range(5)
