"""What a record may be."""

MAX_RECORD_BYTES = 512 * 1024  # a message's value, or a line of a file
MAX_LABEL = 4096  # a stream's key, or a channel's name
MAX_DEPTH = 32
MAX_FIELDS = 2000  # the detector's own limit on channels
