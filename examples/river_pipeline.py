"""The detector and the transformer in river pipelines."""

from river import compose, datasets, evaluate, linear_model, metrics

from streamdpc import DPCDetector, DPCTransformer

detector = compose.Discard("f2") | DPCDetector()
shuttle = datasets.Shuttle().take(5000)
print("Shuttle", evaluate.progressive_val_score(shuttle, detector, metrics.RollingROCAUC(4000)))

# Estimate one stock's return from the factors of the nine others.
model = compose.Discard("JPM") | DPCTransformer(n_lags=0) | linear_model.LinearRegression()
stocks = ((x, x["JPM"]) for x, _ in datasets.SP500Stocks())
print("JPM", evaluate.progressive_val_score(stocks, model, metrics.R2()))
