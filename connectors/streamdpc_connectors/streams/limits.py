"""What a record may be."""

from streamdpc.hosting import MAX_CHANNELS
from streamdpc_connectors.streams.errors import BadRecord

MAX_RECORD_BYTES = 512 * 1024  # a message's value, or a line of a file
MAX_LABEL = 4096  # a stream's key, or a channel's name
MAX_DEPTH = 32
MAX_FIELDS = MAX_CHANNELS


def check_size(data: bytes | str) -> None:
    if len(data) > MAX_RECORD_BYTES:
        raise BadRecord(f"longer than the limit of {MAX_RECORD_BYTES} bytes")


def check_name(name: str) -> None:
    if len(name) > MAX_LABEL:
        raise BadRecord(f"a field's name is longer than the limit of {MAX_LABEL} characters")
