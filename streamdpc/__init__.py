"""Anomaly detection for multichannel streams with dynamic principal components."""

from streamdpc._archive import StateError
from streamdpc.backtest import Backtest, backtest
from streamdpc.cleaner import DPCCleaner
from streamdpc.decomposition.estimators import DPC, SDPC
from streamdpc.detector import DPCDetector
from streamdpc.incidents import Incident
from streamdpc.transformer import DPCTransformer
from streamdpc.verdicts import Verdict, Verdicts

__all__ = [
    "DPC",
    "SDPC",
    "Backtest",
    "DPCCleaner",
    "DPCDetector",
    "DPCTransformer",
    "Incident",
    "StateError",
    "Verdict",
    "Verdicts",
    "backtest",
]
