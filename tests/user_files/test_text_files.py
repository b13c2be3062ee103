import gzip
import io
import sys

import pytest

from user_files.errors import InputError
from user_files.text_files import open_text, read_text

TEXT = "bus,name\n1,Süd\n"


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, newline, packed):
    (tmp_path / "f").write_bytes(packed(TEXT.replace("\n", newline).encode(encoding)))
    assert read_text(tmp_path / "f", 100) == TEXT


def test_standard_input_is_read_and_left_open(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT.encode("utf-16")))))
    with open_text("-") as file:
        assert (file.read(), file.fraction_read) == (TEXT, None)
    assert not sys.stdin.closed


def test_a_large_file_streams(tmp_path):
    (tmp_path / "f").write_text(TEXT * 100_000)
    with open_text(tmp_path / "f") as file:
        file.readline()
        assert 0 < file.fraction_read < 0.1


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (gzip.compress(b"0" * 2_000_000), "larger than the limit of 1 MB"),
        (gzip.compress(TEXT.encode())[:-9], "cut short"),
        (b"PK\x03\x04....", "workbook"),
    ],
    ids=["bomb", "cut", "zip"],
)
def test_refusals(tmp_path, content, said):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=said):
        read_text(tmp_path / "f", 1_000_000)


def test_a_misspelt_name_gets_the_nearest_file(tmp_path):
    (tmp_path / "north.csv").touch()
    with pytest.raises(InputError, match=r"no such file\. Did you mean 'north\.csv'"):
        read_text(tmp_path / "nroth.csv", 1)
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path, 1)
