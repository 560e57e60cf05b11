"""Anomaly detection for multichannel streams with dynamic principal components."""

from streamdpc._archive import StateError
from streamdpc.decomposition.estimators import DPC, SDPC
from streamdpc.detector import DPCDetector, Verdict, Verdicts
from streamdpc.transformer import DPCTransformer

__all__ = ["DPC", "SDPC", "DPCDetector", "DPCTransformer", "StateError", "Verdict", "Verdicts"]
