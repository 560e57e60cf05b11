"""Put a stream's standing into words."""

from collections.abc import Iterator

from streamdpc.hosting import channels_of, progress_of, seasons_of, tracker_of
from streamdpc.incidents import listed, plural
from streamdpc_connectors.streams.stream import Stream
from streamdpc_connectors.streams.times import format_time


def status_lines(stream: Stream) -> Iterator[str]:
    detector = stream.detector
    tracker, progress, names = tracker_of(detector), progress_of(detector), channels_of(detector)
    now = [f"in a {incident.severity} incident" for incident in tracker.current()]
    state = "calm" if stream.standing()[1] else "warming up"
    yield f"{'the stream' if stream.key is None else stream.key}: {now[0] if now else state}"
    rows, channels = plural(tracker.n_rows, "row"), plural(len(names), "channel")
    yield f"  seen: {rows} of {channels} ({listed(names)})"
    if learnt := ["known-good history"] * progress.has_history + seasons_of(detector):
        yield f"  learnt: {', '.join(learnt)}"
    if progress.last_time is not None:
        yield f"  last row: {format_time(round(progress.last_time * 1e6))}"
    for it in [*tracker.current(), *(incident for incident, _ in reversed(tracker.recent))]:
        state = "accepted" if it.id in tracker.accepted else it.state
        yield f"  {it.id} {state} {it.severity}, from {it.start}, {it.reason}: {it}"
