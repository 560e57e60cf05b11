import pytest

from streamdpc import _archive


@pytest.fixture(autouse=True)
def format_4(monkeypatch):
    """The archive stays at format 3 until the switch."""
    monkeypatch.setattr(_archive, "FORMAT_VERSION", 4)
    monkeypatch.setattr(_archive, "_TYPES", (*_archive._TYPES, "|b1"))
