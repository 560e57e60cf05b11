"""Score prices by their log returns. The stocks are those that ship with river."""

import numpy as np
from river import datasets, stream

from streamdpc import DPCDetector

days = [x for x, _ in stream.iter_csv(datasets.SP500Stocks().path, drop=["next_day_return"])]
stocks = [name for name in days[0] if name != "date"]
returns = np.array([[float(day[stock]) for stock in stocks] for day in days])
prices = 100 * np.cumprod(1 + returns / 100, axis=0)

verdicts = DPCDetector(differencing="log", false_alarm_rate=0.01).process_many(
    prices, channels=stocks
)
for i in np.argsort(-verdicts.score)[:5]:
    j = verdicts.contributions[i].argmax()
    print(f"{days[i]['date']}  score {verdicts.score[i]:.2f}  {stocks[j]} {returns[i, j]:+.1f}%")
