"""Score files, Kafka topics and Quix Streams dataframes with streamdpc."""

from streamdpc_connectors.streams.layout import Layout

__all__ = ["Layout"]
