"""Anomaly detection for multichannel streams with dynamic principal components."""

from streamdpc.detector import DPCDetector, Verdict, Verdicts

__all__ = ["DPCDetector", "Verdict", "Verdicts"]
