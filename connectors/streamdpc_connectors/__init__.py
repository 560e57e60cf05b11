"""Score files, Kafka topics and Quix Streams dataframes with streamdpc."""

from streamdpc_connectors.layout import Layout

__all__ = ["Layout"]
