"""The users of a trial: they read, write, pin and follow at random, and note what they are told."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count

from tidings_lab.sim.faults.history import History, shown
from tidings_lab.sim.faults.plan import Use
from tidings_lab.sim.faults.violation import BrokenPromiseError, Check
from tidings_lab.sim.faults.witness import Following, Witness
from tidings_lab.sim.faults.world import World
from tidings_lab.sim.process import Process
from tidings_protocol import events
from tidings_protocol.content.reads import Mode
from tidings_protocol.events import Answer, Result
from tidings_protocol.fields import MAX_INLINE_BYTES
from tidings_protocol.names import Item, PeerId, path_of, publisher_of
from tidings_protocol.questions import Failure, ListItems, Reason, Write, Written
from tidings_protocol.records import Record, digest_of

_MAYBE_APPLIED = (Reason.UNCERTAIN, Reason.STOPPED)

Done = Callable[[Result], None]


@dataclass(eq=False)
class Edit:
    """One write, however often it is tried. Its media type marks it in every record."""

    writer: PeerId
    item: Item
    write: Write
    large_body: bytes | None
    in_doubt: int = 0
    """Tries that are under way, or ended with no verdict."""
    acknowledged: Record | None = None


class Users:
    def __init__(self, world: World, history: History) -> None:
        self.edits: list[Edit] = []
        self.results: Counter[str] = Counter()
        self.witnesses: dict[Process, Witness] = {}
        self.waiting: defaultdict[Process, dict[int, Done]] = defaultdict(dict)
        self._world = world
        self._history = history
        self._random = world.random("users")
        self._requests = count()
        self._past: dict[PeerId, Witness] = {}
        self._deeds = self._choose_deeds()
        world.on_started = self._on_started
        world.network.observer = self._on_event

    def running(self) -> list[Witness]:
        return [self.witnesses[process] for process in self._world.awake()]

    def act(self) -> None:
        if witnesses := self.running():
            deed = self._random.choice(self._deeds)
            deed(self._random.choice(witnesses), self._random.choice(self._world.items))

    def read(self, witness: Witness, item: Item, mode: Mode, done: Done | None = None) -> int:
        process, floor = witness.process, witness.floors.get(item, 0)
        asked_master_at = self._world.clock.now if mode is Mode.MASTER else None

        def finished(result: Result) -> None:
            if isinstance(result, Answer):
                witness.answered(result, asked_master_at)
            elif isinstance(result, Failure) and result.reason is Reason.MISSING and floor:
                detail = f"{process.id} says that {item} is missing, after v{floor}"
                raise BrokenPromiseError(Check.MONOTONIC, detail)
            if done is not None:
                done(result)

        request = self._begin(process, f"read {item} {mode}", finished)
        process.node.read(process.now, request, item, mode)
        return request

    def reach(self, process: Process, peer: PeerId, done: Done = lambda result: None) -> None:
        process.node.reach(process.now, self._begin(process, f"reach {peer}", done), peer)

    def let_go(self) -> None:
        for witness in self.running():
            for item in list(witness.pins):
                self._toggle_pin(witness, item)
            for publisher in list(witness.feeds):
                self._toggle_feed(witness, publisher)
            for master in self._world.masters:
                witness.process.node.unsubscribe(witness.process.now, master.keys.id)

    def _choose_deeds(self) -> list[Callable[[Witness, Item], object]]:
        optional: dict[Use, Callable[[Witness, Item], object]] = {
            Use.PINS: self._toggle_pin,
            Use.FEEDS: lambda witness, item: self._toggle_feed(witness, publisher_of(item)),
            Use.REMOTE_WRITES: self._edit,
            Use.LISTINGS: self._list,
            Use.CANCELS: self._read_and_cancel,
            Use.CHANNELS: self._toggle_channel,
            Use.CONTACTS: self._use_contact,
        }
        usual: list[Callable[[Witness, Item], object]] = [
            *[lambda witness, item: self.read(witness, item, Mode.ANY)] * 6,
            lambda witness, item: self.read(witness, item, self._random.choice(list(Mode))),
            *[self._edit_at_master] * 2,
            self._retry,
        ]
        return usual + [deed for use, deed in optional.items() if use in self._world.plan.uses]

    def _begin(self, process: Process, what: str, done: Done) -> int:
        request = next(self._requests)
        self.waiting[process][request] = done
        self._world.note(f"{process.id} #{request}: {what}")
        return request

    def _read_and_cancel(self, witness: Witness, item: Item) -> None:
        process, request = witness.process, self.read(witness, item, Mode.ANY)
        ticks = self._random.randrange(5 * self._world.network.delays.cycle_ticks)
        process.after(ticks, lambda: process.node.cancel(process.now, request))

    def _list(self, witness: Witness, item: Item) -> None:
        process, publisher = witness.process, publisher_of(item)
        request = self._begin(process, f"list {publisher}", lambda result: None)
        process.node.list_items(process.now, request, publisher, ListItems("", "", 10))

    def _toggle_pin(self, witness: Witness, item: Item) -> None:
        process = witness.process
        if witness.pins.pop(item, None) is None:
            self._pin(witness, events.HeldChanged(item, None, False))
        else:
            self._world.note(f"{process.id} unpins {item}")
            process.node.release(process.now, item)

    def _pin(self, witness: Witness, saved: events.HeldChanged) -> None:
        process, content = witness.process, saved.content
        self._world.note(f"{process.id} pins {saved.item}")
        witness.pins[saved.item] = events.HeldChanged(saved.item, None, False)
        process.node.hold(process.now, saved.item, content)
        witness.held_changed(process.node.held(process.now, saved.item))

    def _toggle_feed(self, witness: Witness, publisher: PeerId) -> None:
        process = witness.process
        if witness.feeds.pop(publisher, None) is None:
            self._world.note(f"{process.id} follows {publisher}")
            witness.feeds[publisher] = Following()
            process.node.follow(process.now, publisher)
        else:
            self._world.note(f"{process.id} unfollows {publisher}")
            process.node.unfollow(process.now, publisher)

    def _toggle_channel(self, witness: Witness, item: Item) -> None:
        process, publisher = witness.process, publisher_of(item)
        if publisher in process.node.social_state(process.now).by_hand:
            self._world.note(f"{process.id} unsubscribes from {publisher}")
            process.node.unsubscribe(process.now, publisher)
        else:
            self._world.note(f"{process.id} subscribes to {publisher}")
            process.node.subscribe(process.now, publisher)

    def _use_contact(self, witness: Witness, _: Item) -> None:
        process, other = witness.process, self._random.choice(self.running()).process
        if any(contact.peer == other.id for contact in process.node.contacts(process.now).cached):
            self.reach(process, other.id)
        elif other is not process:
            self._world.note(f"{process.id} is given the contact of {other.id}")
            process.node.add_contact(process.now, other.node.contacts(other.now).own)

    def _edit_at_master(self, _: Witness, item: Item) -> None:
        master = self._world.network.processes.get(publisher_of(item))
        if master is not None and master.awake:
            self._edit(self.witnesses[master], item)

    def _edit(self, witness: Witness, item: Item) -> None:
        random, uses, mark = self._random, self._world.plan.uses, f"edit/{len(self.edits)}"
        write, large_body = Write.of(path_of(item), mark.encode(), mark), None
        if Use.DELETIONS in uses and random.random() < 0.15:
            write = Write.deletion(write.path)._replace(media_type=mark)
        elif Use.LARGE_BODIES in uses and random.random() < 0.3:
            # Few bodies, so that versions and items share them.
            size = random.choice((1, 2, 5)) * MAX_INLINE_BYTES + 1
            large_body = bytes([random.randrange(2)]) * size
            write = write._replace(size=size, digest=digest_of(large_body), body=None)
        if random.random() < 0.5:
            write = write._replace(key=mark)
        if item in self._history.current and random.random() < 0.2:
            write = write._replace(if_match=(self._history.current[item].etag,))
        self.edits.append(Edit(witness.process.id, item, write, large_body))
        self._try(witness, self.edits[-1])

    def _retry(self, *_: object) -> None:
        """Repeat a recent write that has a key, whatever became of it."""
        keyed = [edit for edit in self.edits[-10:] if edit.write.key]
        if keyed:
            edit = self._random.choice(keyed)
            writer = self._world.network.processes.get(edit.writer)
            if writer is not None and writer.awake:
                self._try(self.witnesses[writer], edit)

    def _try(self, witness: Witness, edit: Edit) -> None:
        process = witness.process
        if edit.large_body is not None:
            process.blobs.add(edit.large_body)
        edit.in_doubt += 1
        what = f"write {edit.item} ({edit.write.media_type})"
        request = self._begin(process, what, partial(self._tried, witness, edit))
        process.node.write(process.now, request, publisher_of(edit.item), edit.write)

    def _tried(self, witness: Witness, edit: Edit, result: Result) -> None:
        if edit.large_body is not None:
            witness.process.blobs.release(edit.write.digest)
        if isinstance(result, Written):
            edit.acknowledged = result.record
            witness.wrote(result.record)
        elif isinstance(result, Failure) and result.reason not in _MAYBE_APPLIED:
            edit.in_doubt -= 1

    def _on_started(self, process: Process) -> None:
        witness = self.witnesses[process] = Witness(process, self._history)
        past, self._past[process.id] = self._past.get(process.id), witness
        for pin in past.pins.values() if past else ():
            small = pin.content is not None and pin.content.body is not None
            self._pin(witness, pin if small else pin._replace(content=None))

    def _on_event(self, process: Process, event: events.Event) -> None:
        match event:
            case events.Finished(request, result):
                self._on_finished(process, request, result)
            case events.HeldChanged(item, content, fresh):
                held = shown(content.record if content else None)
                self._world.note(f"{process.id} holds {item}: {held}, fresh={fresh}")
                self.witnesses[process].held_changed(event)
            case events.FeedChanged(publisher, records, cursor, fresh):
                told = ", ".join(map(shown, records))
                self._world.note(f"{process.id} feed {publisher}: [{told}] {cursor} fresh={fresh}")
                self.witnesses[process].feed_changed(event)
            case events.KeptChanged():
                process.after(process.peer.disk.save_ticks, partial(self._world.keep, process))
            case events.Met(endpoint):
                self._world.remembered[process.id][endpoint.peer] = endpoint

    def _on_finished(self, process: Process, request: int, result: Result) -> None:
        done = self.waiting[process].pop(request, None)
        if done is None:
            raise BrokenPromiseError(Check.PENDING, f"{process.id} ended request #{request} twice")
        kind = result.reason if isinstance(result, Failure) else type(result).__name__
        self.results["social hit" if isinstance(result, Answer) and result.social else kind] += 1
        self._world.note(f"{process.id} #{request} -> {described(result)}")
        done(result)


def described(result: Result) -> str:
    match result:
        case Answer(content, fresh):
            return f"{shown(content.record)}, fresh={fresh}{' (social)' * result.social}"
        case Written(record):
            return f"written {shown(record)}"
        case Failure(reason, detail):
            return f"{reason}: {detail}"
        case _:
            return type(result).__name__
