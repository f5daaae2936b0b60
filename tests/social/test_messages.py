import gzip

import pytest

from tidings_lab.errors import LabError
from tidings_lab.social import messages
from tidings_lab.social.messages import Message, read_messages

EXPECTED = [Message(0, 0, 1), Message(60, 1, 0), Message(90, 0, 2)]
COLLEGE = "7 8 1082040000\n8 7 1082040060\n7 9 1082040090\n"


def read(tmp_path, content):
    path = tmp_path / "trace"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_messages(path)


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (COLLEGE, "CollegeMsg"),
        (gzip.compress(COLLEGE.replace("\n", "\r\n\r\n").encode("utf-16")), "CollegeMsg"),
        (COLLEGE.replace("7 9", "7.0 9").replace("8 7", "08 7e0"), "CollegeMsg"),
        ("% asym\n% 3 3 3\n7 9 1 1082040090\n7 8  1\t1082040000\n8 7 1 1082040060\n", "KONECT"),
        ("7\t9\t1\t1082040090\n7\t8\t1\t1082040000\n8\t7\t1\t1082040060\n", "KONECT"),
        ("sender, receiver, time\n" + COLLEGE.replace(" ", "\t"), "header"),
        ("# Messages from one student to another, with the time\n" + COLLEGE, "CollegeMsg"),
        (
            "Inbox\nDate,To,From\n2004-04-15 10:00,Bo,Al\n"
            "2004-04-15 10:01,al,BO\n2004-04-15 10:01:30,Cy,Al\n",
            "header",
        ),
    ],
)
def test_every_layout_gives_the_same_messages(tmp_path, content, layout):
    trace = read(tmp_path, content)
    assert (trace.messages, trace.facts["layout"], trace.warnings) == (EXPECTED, layout, [])


@pytest.mark.parametrize(
    ("content", "reading"),
    [
        ("8\t7\t1082040000\n7\t8\t1082040060\n9\t7\t1082040090\n", "wall owner, poster, time"),
        (COLLEGE.replace(" ", ";;").replace("\n", ";;\n"), "sender, receiver, time"),
    ],
)
def test_a_reading_that_could_be_the_wrong_way_round_is_announced(tmp_path, content, reading):
    trace = read(tmp_path, content)
    assert trace.messages == EXPECTED
    [warning] = trace.warnings
    assert reading in warning


def test_lines_that_are_left_out_are_counted_and_shown(tmp_path):
    trace = read(tmp_path, COLLEGE + "7 7 1082040100\n7 8\nn/a 8 1082040100\n")
    assert trace.messages == EXPECTED
    assert (trace.facts["ignored_lines"], trace.facts["unusable_lines"]) == (1, 2)
    assert "line 5" in trace.warnings[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no data"),
        ("1 2\n2 3\n", "time is missing"),
        ("1,2,01/02/2004\n", "neither Unix seconds nor a date"),
        ("1 2 3 4 5\n", "more columns"),
    ],
)
def test_another_kind_of_file_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(LabError, match=cause):
        read(tmp_path, content)


def test_a_trace_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(messages, "MAX_MESSAGES", 2)
    with pytest.raises(LabError, match="over 2 messages"):
        read(tmp_path, COLLEGE)
