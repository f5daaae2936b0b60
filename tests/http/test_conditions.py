import pytest

from tidings.http.conditions import MAX_RANGES, matches_strongly, matches_weakly, parse_ranges


@pytest.mark.parametrize(
    ("header", "spans"),
    [
        ("bytes=0-0", [(0, 1)]),
        ("bytes=90-", [(90, 10)]),
        ("bytes=90-1000", [(90, 10)]),
        ("bytes=-10", [(90, 10)]),
        ("bytes=-1000", [(0, 100)]),
        ("Bytes=0-1, ,98-", [(0, 2), (98, 2)]),
        ("bytes=0-1,100-", [(0, 2)]),
        ("bytes=100-", []),
        ("bytes=-0", []),
        ("bytes=5-4", None),
        ("bytes=-", None),
        ("bytes=", None),
        ("bytes=a-b", None),
        ("bytes=\u0661-\u0662", None),
        ("lines=0-1", None),
        ("bytes=0-,0-", None),
        ("bytes=0-" + "9" * 5000, None),
        ("bytes=" + ",".join(f"{n}-{n}" for n in range(MAX_RANGES + 1)), None),
    ],
    ids=lambda value: str(value)[:30],
)
def test_ranges_of_a_hundred_bytes(header, spans):
    assert parse_ranges(header, 100) == spans


@pytest.mark.parametrize(
    ("header", "strongly", "weakly"),
    [
        ('"1"', True, True),
        ("*", True, True),
        ('W/"1"', False, True),
        ('"0" ,, "a,b", "1"', True, True),
        ('"11"', False, False),
        ("1", False, False),
        ('"1" junk', False, False),
        ("", False, False),
    ],
)
def test_etag_comparison(header, strongly, weakly):
    assert matches_strongly(header, '"1"') is strongly
    assert matches_weakly(header, '"1"') is weakly
