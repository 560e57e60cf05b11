import os

import pytest

from examples.local_broker import has_java


def pytest_configure():
    if os.environ.get("STREAMDPC_NEEDS_APACHE_KAFKA") and not has_java():
        raise pytest.UsageError("Apache Kafka needs Java 17 and Maven, which were not found")


def pytest_terminal_summary(terminalreporter):
    fallback = "noida-db, an imitation: Apache Kafka needs Java 17 and Maven"
    broker = os.environ.get("STREAMDPC_TEST_BROKER") or ("Apache Kafka" if has_java() else fallback)
    terminalreporter.write_line(f"The broker for the Kafka tests is {broker}")
