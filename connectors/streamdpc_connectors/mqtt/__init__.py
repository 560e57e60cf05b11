"""Score MQTT topics, with the detectors' state in a local folder."""

from importlib.util import find_spec

if not find_spec("paho"):
    raise ImportError("this needs paho-mqtt: pip install 'streamdpc[mqtt]'")
