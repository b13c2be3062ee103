import pytest

from topology.system_file.stream_url import StreamUrl, parse_stream_url
from user_files.errors import InputError


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("tcp://pdc-1.example:4712", StreamUrl("tcp", "pdc-1.example", 4712)),
        ("udp://[::1]:4713/60", StreamUrl("udp", "::1", 4713, 60)),
        ("udp://0.0.0.0:4713/7?spontaneous", StreamUrl("udp", "0.0.0.0", 4713, 7, spontaneous=True)),
        ("tcp://pmu:4712/7?udp_port=4713", StreamUrl("tcp", "pmu", 4712, 7, udp_port=4713)),
        (
            "udp://pmu:1?udp_port=2&group=239.1.1.1&interface=eth1.20",
            StreamUrl("udp", "pmu", 1, udp_port=2, group="239.1.1.1", interface="eth1.20"),
        ),
    ],
)
def test_forms(text, url):
    assert parse_stream_url(text) == url and str(url) == text


@pytest.mark.parametrize(
    "text",
    [
        *(
            "pdc:4712",
            "tcp://pdc",
            "tcp://pdc:0",
            "tcp://a..b:1",
            "tcp://pdc:1/70000",
            "tcp://pdc:1?spontaneous",
        ),
        *("tcp://a:1?udp=2", "tcp://a:1?udp_port=0", "tcp://a:1?udp_port", "udp://a:1?udp_port=2&udp_port=3"),
        *(
            "udp://a:1?spontaneous&udp_port=2",
            "udp://a:1?interface=lo",
            "tcp://a:1?udp_port=2&group=10.0.0.1",
        ),
    ],
)
def test_malformed_addresses_are_bad_input(text):
    with pytest.raises(InputError):
        parse_stream_url(text)
