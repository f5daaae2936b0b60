import os
import re
import signal
import subprocess


def test_the_demo_shows_an_edit_reach_each_copy_and_leaves_nothing(lab):
    demo = lab.start("demo")
    shown = ""
    while "Ctrl-C" not in shown:
        line = demo.stdout.readline()
        assert line, shown
        shown += line
    sections = {part.split()[1]: part for part in reversed(shown.strip().split("\n\n"))}

    reads = re.findall(r"(peer-\d+) +version 1 +(\d+) hops? +[\d.]+ ms", shown)
    assert len(reads) >= 3
    assert max(int(hops) for _, hops in reads) >= 2
    pushed = re.findall(r"(peer-\d+) +version 2 +\d+ hops? +[\d.]+ ms  from", sections["edit"])
    assert f"all {len(pushed)} copies" in sections["edit"]
    assert {reader for reader, _ in reads} <= set(pushed)
    assert sections["it"].count("Hello again") == len(reads)
    assert len(lab.peer_processes()) == 16

    suggested = [
        line for line in sections["another"].splitlines() if re.search("export| put ", line)
    ]
    suggested += re.findall(r".* get .*", shown)
    tried = subprocess.run(["sh", "-ec", "\n".join(suggested)], capture_output=True, text=True)
    assert "<h1>My edit</h1>" in tried.stdout, tried.stderr

    os.killpg(demo.pid, signal.SIGINT)
    assert demo.wait(60) == 0
    lab.assert_nothing_left()
