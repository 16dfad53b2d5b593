import pytest

from robofot import RobofotError
from robofot.io.pairs import equal_names, read_pairs

SOURCE, TARGET = ["a 1", "b", "take.2", "c"], ["c", "x", "take.2"]


def test_equal_names_pair_up_and_none_is_an_error():
    assert equal_names(SOURCE, TARGET) == [(3, 0), (2, 2)]
    with pytest.raises(RobofotError, match="List the pairs in a file"):
        equal_names(SOURCE, ["y"])


@pytest.mark.parametrize(
    "data",
    [
        b"a 1,x\ntake.2,c\n",
        b"# notes\r\nSource;Target;\r\n\r\na 1.csv; x.csv;\r\ntake.2;c;\r\n;;\r\n",
        "target\tsource\nx\ta 1\nc\ttake.2\nc\ttake.2".encode("utf-16"),
        b"note,source,target\nslow,a 1,x\n,take.2,c",
        b'"a 1" x\ntake.2   c',
    ],
)
def test_a_file_of_pairs_reads_the_same_however_it_was_typed(tmp_path, data):
    (tmp_path / "pairs.csv").write_bytes(data)
    assert read_pairs(tmp_path / "pairs.csv", SOURCE, TARGET) == [(0, 1), (2, 0)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("b,x\nx,b", "line 2: the source has no recording 'x'"),
        ("b.3,x", "no recording 'b.3'"),
        ("b,x\nc,x", "line 2: x has another partner on line 1"),
        ("b,x,c", "line 1: has 3 name"),
        ("source,target\n", "lists no pairs"),
    ],
)
def test_a_bad_file_of_pairs_names_the_line(tmp_path, text, cause):
    (tmp_path / "pairs.csv").write_text(text)
    with pytest.raises(RobofotError, match=f"pairs.csv.*{cause}"):
        read_pairs(tmp_path / "pairs.csv", SOURCE, TARGET)
