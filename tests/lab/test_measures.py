import pytest

from tidings_lab.measures import Recorder, quantile


def summarise(recorder, messages=0):
    return recorder.summary(peers=3, messages=messages, stranded_copies=0)


@pytest.mark.parametrize(
    ("answer", "at_issue", "at_reply", "within_one"),
    [(1, 0, 0, 0), (2, 1, 0, 0), (3, 1, 0, 1), (4, 1, 1, 1), (5, 1, 1, 1)],
)
def test_an_answer_is_judged_at_issue_and_at_reply(answer, at_issue, at_reply, within_one):
    recorder = Recorder()
    recorder.version_changed(7, 2)
    read = recorder.read_issued(7)
    recorder.version_changed(7, 4)
    recorder.version_changed(7, 3)
    recorder.read_answered(read, answer, hops=2)
    summary = summarise(recorder)
    assert summary["fresh_at_issue"] == at_issue
    assert summary["fresh_at_reply"] == at_reply
    assert summary["within_one_version"] == within_one


def test_a_read_counts_by_when_it_was_issued():
    recorder = Recorder(measuring=False)
    early, lost_early = recorder.read_issued(0), recorder.read_issued(0)
    recorder.start_measuring()
    late, lost = recorder.read_issued(0), recorder.read_issued(0)
    recorder.read_answered(early, 1, hops=9)
    recorder.read_failed(lost_early)
    assert recorder.pending_reads == 2
    recorder.read_answered(late, 1, hops=1)
    recorder.read_failed(lost)
    summary = summarise(recorder, messages=10)
    assert recorder.pending_reads == 0
    assert (summary["reads"], summary["failed_reads"]) == (2, 1)
    assert (summary["hop_counts"], summary["messages_per_read"]) == ([[1, 1]], 5)


def test_no_reads_give_no_shares():
    summary = summarise(Recorder())
    assert summary["fresh_at_issue"] is summary["hops_median"] is None
    assert summary["by_rank"] == summary["by_band"] == []


def test_ranks_follow_popularity_and_cover_every_read():
    recorder = Recorder()
    recorder.version_changed(149, 2)
    for item in range(150):
        for _ in range(item + 1):
            recorder.read_answered(recorder.read_issued(item), 1, hops=0)
    summary = summarise(recorder)
    bands = [(band["first_rank"], band["last_rank"]) for band in summary["by_band"]]
    assert bands == [(1, 10), (11, 100), (101, 150)]
    assert [row["fresh_at_issue"] for row in summary["by_rank"][:2]] == [0, 1]
    assert sum(row["reads"] for row in summary["by_rank"]) == summary["reads"]


def test_quantiles_are_values_that_occurred():
    counts = {0: 50, 3: 49, 80: 1}
    assert [quantile(counts, share) for share in (0.5, 0.51, 0.99, 1)] == [0, 3, 3, 80]
