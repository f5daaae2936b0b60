import os
import statistics
import subprocess
import sys
from collections import Counter
from itertools import islice, takewhile
from random import Random

import pytest

from tidings_lab.workloads import Kind, WorkloadSpec, steady
from tidings_lab.workloads.crowd import with_crowds
from tidings_lab.workloads.model import Event
from tidings_lab.workloads.spec import GENERATORS


def first(count, peers=200, seed=1, **options):
    return list(islice(WorkloadSpec(**options).build(peers, seed).operations(), count))


def reads_of(operations):
    return [operation for operation in operations if operation.kind is Kind.READ]


@pytest.mark.parametrize("name", GENERATORS)
def test_operations_are_ordered_in_range_and_seeded(name):
    workload = WorkloadSpec(name).build(200, seed=1)
    operations = list(islice(workload.operations(), 2000))
    times = [operation.at_cycle for operation in operations]
    assert times == sorted(times)
    assert all(0 <= op.peer < 200 and 0 <= op.item < workload.items for op in operations)
    updates = [op for op in operations if op.kind is Kind.UPDATE]
    assert updates
    assert all(op.peer == workload.master_of(op.item) in workload.masters for op in updates)
    assert operations == list(islice(workload.operations(), 2000))
    assert operations != first(2000, seed=2, workload=name)


def test_the_hash_seed_has_no_say():
    program = (
        "from itertools import islice; from tidings_lab.workloads import WorkloadSpec;"
        "print(list(islice(WorkloadSpec().build(200, 1).operations(), 50)))"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "12345"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == repr(first(50))


def test_the_defaults_are_the_papers_configuration():
    workload = WorkloadSpec().build(10_000, seed=1)
    operations = list(takewhile(lambda op: op.at_cycle < 200, workload.operations()))
    assert (workload.items, len(workload.masters)) == (10_000, 2_000)
    assert Counter(op.kind for op in operations) == {Kind.READ: 20_000, Kind.UPDATE: 4_000}
    top_ten = sum(op.item < 10 for op in reads_of(operations)) / 20_000
    assert top_ten == pytest.approx(0.299, abs=0.01)


def test_the_update_ratio_leaves_the_reads_alone():
    quiet = first(500, update_ratio=0)
    assert reads_of(quiet) == quiet == reads_of(first(2000, update_ratio=2.5))[:500]


def test_wikipedia_has_the_papers_statistics():
    ranks = range(1, steady.WIKIPEDIA_ARTICLES + 1)
    weights = [rank**-steady.WIKIPEDIA_EXPONENT for rank in ranks]
    total = sum(weights)
    named = sum(1 - (1 - weight / total) ** 1_000_000 for weight in weights)
    assert named == pytest.approx(409_744, rel=0.001)
    assert weights[0] / total == pytest.approx(0.002, abs=0.0001)


def test_each_comment_draws_75_plus_or_minus_25_reads_after_it():
    comments = [Event(float(post), Kind.UPDATE, post) for post in range(500)]
    reads = reads_of(with_crowds(comments, 75, Random(1)))
    sizes = Counter(read.item for read in reads).values()
    assert statistics.mean(sizes) == pytest.approx(75, abs=3)
    assert statistics.stdev(sizes) == pytest.approx(25, abs=3)
    assert all(read.at_cycle > read.item for read in reads)


def test_a_live_replay_reads_at_the_chosen_rate():
    workload = WorkloadSpec().build(300, seed=1)
    cycle_s = workload.cycle_s(reads_per_s=50)
    two_seconds = takewhile(lambda op: op.at_cycle * cycle_s < 1.999, workload.operations())
    assert len(reads_of(two_seconds)) == 100
