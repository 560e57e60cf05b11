"""Keep the fit near the data in cells that have no weight.

On trending data the best loadings are huge and almost opposite, which gives the factor room to
follow one channel alone. Nothing else then decides that channel's missing and outlying cells, and
they can be rebuilt anywhere. So each is tied, weakly, to the line between the trusted cells on
either side of it. That line passes through no outlier, so the fit stays robust.
"""

from streamdpc._compile import Array, kernel

# A cell is trusted if it has this share of its channel's largest weight. The tie makes up what a
# cell beside a trusted one lacks of that, and fades further into a gap.
_TRUSTED = 0.25


@kernel
def bridged(z: Array, w: Array) -> tuple[Array, Array]:
    """Return the panel and weights under which least squares includes the ties."""
    m, n = z.shape
    targets, weights = z.copy(), w.copy()
    for j in range(m):
        full = 0.0
        for t in range(n):
            full = max(full, w[j, t])
        before = -1
        for after in range(n + 1 if full > 0 else 0):
            if after < n and w[j, after] < _TRUSTED * full:
                continue
            left, right = before if before >= 0 else after, after if after < n else before
            for t in range(before + 1, after):
                line = z[j, left] + (z[j, right] - z[j, left]) * (t - left) / max(right - left, 1)
                distance = min(abs(t - left), abs(t - right))
                tie = (_TRUSTED * full - w[j, t]) / distance**2
                weights[j, t] += tie
                targets[j, t] = (w[j, t] * z[j, t] + tie * line) / weights[j, t]
            before = after
    return targets, weights
