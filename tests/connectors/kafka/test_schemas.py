"""Messages from Confluent's serializers, with a stand-in for the registry's HTTP interface."""

import json
import re
import sys
from base64 import b64encode
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pool, message_factory, text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from examples.local_broker import free_port
from streamdpc_connectors.kafka.failures import RegistryDown
from streamdpc_connectors.kafka.schemas import Decoder
from streamdpc_connectors.streams.errors import BadRecord
from tests.connectors.kafka.rig import feeds, http_get, wait_for

PROTOS = [
    """name: "motor.proto" package: "plant" syntax: "proto3"
    message_type { name: "Motor" field { name: "amps" number: 1 type: TYPE_DOUBLE } }""",
    """name: "pump.proto" package: "plant" syntax: "proto3"
    dependency: ["motor.proto", "google/protobuf/timestamp.proto"]
    message_type { name: "Other" }
    message_type { name: "Site" nested_type { name: "Pump"
      field { name: "time" number: 1 type_name: ".google.protobuf.Timestamp" }
      field { name: "flow" number: 2 type: TYPE_DOUBLE }
      field { name: "turns" number: 3 type: TYPE_INT64 }
      field { name: "motor" number: 4 type_name: ".plant.Motor" }
      field { name: "spare" number: 5 type_name: ".plant.Motor" }
      field { name: "heat" number: 6 type: TYPE_FLOAT label: LABEL_REPEATED } } }""",
]


def avro(**types):
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    return json.dumps({"type": "record", "name": "Row", "fields": fields})


@pytest.fixture
def registry(serve):
    schemas = []

    def answer(request):
        path = request.path.partition("?")[0]
        if server.outage:
            return server.outage
        if path.startswith("/associations"):  # newer clients ask about a topic; a worker has none
            return (500, {}) if path.endswith("/") else (200, [])
        if request.command == "POST":
            subject, given = path.split("/")[2], json.loads(request.body)
            known = [
                s for s in schemas if (s["subject"], s["schema"]) == (subject, given["schema"])
            ]
            about = {"id": len(schemas) + 1, "guid": str(UUID(int=len(schemas) + 1)), "version": 1}
            schemas.extend([] if known else [given | about | {"subject": subject}])
            return 200, (known or schemas)[-1]
        name = re.fullmatch(r"/(?:schemas/\w+|subjects)/([^/]+).*", path)[1]
        found = [s for s in schemas if name in (str(s["id"]), s["guid"], s["subject"])]
        return (200, found[0]) if found else (404, {"error_code": 40403, "message": "not found"})

    server = serve(answer)
    server.outage, server.url = None, f"http://{server.address}"
    server.client = SchemaRegistryClient({"url": server.url})
    return server


@pytest.fixture(params=["prefix", "header"])
def round_trip(request, registry):
    def run(serializer, schema, value):
        conf = {"schema.id.serializer": header_schema_id_serializer}
        given = (schema, registry.client)[:: -1 if serializer is AvroSerializer else 1]
        context = SerializationContext("t", MessageField.VALUE, [])
        data = serializer(*given, conf=conf if request.param == "header" else None)(value, context)
        if not (request.param == "header" and serializer is JSONSerializer):  # that is plain JSON
            with pytest.raises(BadRecord, match="--schema-registry-url"):
                Decoder(None, {}).decode(data, context.headers)
        decoder = Decoder(registry.url, {})
        with pytest.raises(BadRecord):
            decoder.decode(data[:-3], context.headers)
        return decoder.decode(data, context.headers)

    return run


def test_avro(round_trip):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    time = {"type": "long", "logicalType": "timestamp-millis"}
    schema = avro(time=time, price=price, gap=["null", "double"], flow="double")
    row = {"time": datetime(2024, 3, 1, tzinfo=UTC), "price": Decimal("1.25"), "gap": None}
    expected = {"time": "2024-03-01T00:00:00+00:00", "price": 1.25, "gap": None, "flow": 0.0}
    assert round_trip(AvroSerializer, schema, row | {"flow": 0.0}) == expected


def test_json_schema(round_trip):
    schema = json.dumps({"title": "Row", "type": "object"})
    assert round_trip(JSONSerializer, schema, {"a": {"b": 1.5}}) == {"a.b": 1.5}


def test_protobuf_keeps_its_zeros(round_trip):
    pool = descriptor_pool.DescriptorPool()
    known = descriptor_pool.Default().FindFileByName("google/protobuf/timestamp.proto")
    pool.AddSerializedFile(known.serialized_pb)
    for text in PROTOS:
        pool.Add(text_format.Parse(text, FileDescriptorProto()))
    pump = message_factory.GetMessageClass(pool.FindMessageTypeByName("plant.Site.Pump"))
    row = pump(time={"seconds": 60}, flow=0.0, turns=7, motor={"amps": 2.5}, heat=[1, 0])
    expected = {"time": "1970-01-01T00:01:00Z", "flow": 0.0, "turns": 7, "motor.amps": 2.5}
    assert round_trip(ProtobufSerializer, pump, row) == expected | {"heat.0": 1.0, "heat.1": 0.0}


@pytest.mark.parametrize(
    "outage", [(500, {}), (401, {"error_code": 401}), (404, "a proxy's"), (200, 1)]
)
def test_only_the_registrys_own_word_makes_a_schema_unknown(registry, outage):
    message = b"\0\0\0\0\x09abc"
    with pytest.raises(BadRecord, match="no schema 9"):
        Decoder(registry.url, {}).decode(message, [])
    registry.outage = outage
    with pytest.raises(RegistryDown) as caught:
        Decoder(registry.url.replace("//", "//me:hunter2@"), {}).decode(message, [])
    assert registry.address in str(caught.value) and "hunter2" not in str(caught.value)


def register(registry, subject, kind, text, references=()):
    return registry.client.register_schema(subject, Schema(text, kind, list(references)))


def serialized(text):
    return b64encode(text_format.Parse(text, FileDescriptorProto()).SerializeToString()).decode()


def importing(file, field_type):
    field = f'field {{ name: "x" number: 1 type_name: ".{field_type}" }}'
    return serialized(f'syntax: "proto3" dependency: "{file}" message_type {{ name: "R" {field} }}')


@pytest.mark.parametrize(
    ("file", "field_type", "data", "expected"),
    [
        (
            "confluent/type/decimal.proto",
            "confluent.type.Decimal",
            b"\x0a\1\x7d\x18\2",
            {"x": 1.25},
        ),
        (
            "google/type/fraction.proto",
            "google.type.Fraction",
            b"\x08\3",
            {"x.numerator": 3, "x.denominator": 0},
        ),
        ("google/own/motor.proto", "plant.Motor", b"", {"x.amps": 0.0}),
    ],
)
def test_protobuf_imports(registry, file, field_type, data, expected):
    register(registry, "motor", "PROTOBUF", serialized(PROTOS[0]))
    listed = [SchemaReference(file, "motor", 1)] * ("own" in file)
    number = register(registry, "t-value", "PROTOBUF", importing(file, field_type), listed)
    message = b"\0" + number.to_bytes(4) + b"\0\x0a" + bytes([len(data)]) + data
    assert Decoder(registry.url, {}, "t").decode(message, []) == expected


@pytest.mark.parametrize(
    ("kind", "text", "references", "cause"),
    [
        ("PROTOBUF", 'syntax = "proto3"; message R {}', [], "gives it as text"),
        ("PROTOBUF", importing("a.proto", "A"), [], "'a.proto', which is not among its references"),
        ("PROTOBUF", importing("a.proto", "A"), [SchemaReference("a.proto", "gone", 1)], "'gone'"),
        ("AVRO", avro(a="NoSuchType"), [], ""),
        ("THRIFT", "?", [], "THRIFT"),
    ],
)
def test_a_schema_that_cannot_be_loaded_is_no_bad_message(registry, kind, text, references, cause):
    message = b"\0" + register(registry, "t-value", kind, text, references).to_bytes(4) + b"\0"
    with pytest.raises(RegistryDown, match=f"schema 1 cannot be loaded.*{cause}"):
        Decoder(registry.url, {}, "t").decode(message, [])


@pytest.mark.parametrize(
    ("kind", "text"), [("AVRO", avro(a="int")), ("PROTOBUF", serialized(PROTOS[0]))]
)
def test_a_schema_is_looked_up_under_its_topics_subject(registry, kind, text):
    message = b"\0" + register(registry, "t-value", kind, text).to_bytes(4) + b"\0"
    registry.requests.clear()
    assert Decoder(registry.url, {}, "t").decode(message, [])
    assert registry.requests and all("subject=t-value" in it.path for it in registry.requests)


def test_a_registry_that_is_down_delays_rows(make_rig, registry):
    rig, data, port = make_rig(partitions=1), feeds(1, 100), free_port()
    serializer = AvroSerializer(registry.client, avro(**dict.fromkeys(data["pump-0"][0], "double")))
    context = SerializationContext(rig.input, MessageField.VALUE)
    for t, row in enumerate(data["pump-0"]):
        rig.send(row if t < 30 else serializer(row, context), "pump-0")
    rig.producer.flush()
    registry.outage = 503, {}
    with rig.running(schema_registry_url=registry.url, metrics_port=port):
        wait_for(lambda: "Schema Registry" in http_get(port, "/readyz")[1])
        assert len(rig.records(30)) == 30
        registry.outage = None
        rig.check(data, once=True)
    assert not rig.read(f"{rig.output}-dead-letters")


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "streamdpc_connectors.kafka.registry", None)
    with pytest.raises(ImportError, match=r"streamdpc\[schemas\]"):
        Decoder("http://127.0.0.1:1", {})
