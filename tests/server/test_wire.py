"""Reading a launcher's request."""

from xtrace.server.wire import Field, RequestKind, encode_fields, parse_request

FIXED = {
    Field.KIND: [RequestKind.COMMAND_START],
    Field.CWD: ["/"],
    Field.UMASK: [0],
    Field.PID: [1],
    Field.HOST: ["host", "", 1, " ".join("0" * 32)],
}


def test_a_repeated_field_keeps_its_values_wherever_they_stand():
    tag = Field.ARGUMENT.value
    first, later = ["", "", tag, f"{tag}a{tag}", "\n", "\udcff"], ["b", ""]
    body = encode_fields({Field.ARGUMENT: first}) + encode_fields(FIXED) + encode_fields({Field.ARGUMENT: later})
    assert parse_request(body + f"{tag}cut short".encode()).arguments == first + later


def test_each_request_has_an_environment_of_its_own_in_which_the_first_value_counts():
    body = encode_fields(FIXED | {Field.VARIABLE: ["A=1=2", "B", "A=3"]})
    parse_request(body).env.clear()
    assert parse_request(body).env == {"A": "1=2", "B": ""}
    assert parse_request(encode_fields(FIXED)).env == {}
