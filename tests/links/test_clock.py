import asyncio

from tidings import clock
from tidings.testing.waiting import eventually


async def test_timers_fire_in_order_and_never_early():
    fired = []
    timers = clock.Timers(lambda now, at: fired.append((at, now)))
    times = [clock.now() + delay_s for delay_s in (0.03, 0.0101, -1, 0.0104, 0.02)]
    for at in times:
        timers.set(at, at)
    await eventually(lambda: len(fired) == len(times))
    assert [at for at, _ in fired] == sorted(times)
    assert all(now >= at for at, now in fired)


async def test_suspended_timers_wait_to_be_resumed():
    fired, witnessed = [], asyncio.Event()
    timers = clock.Timers(lambda now, token: fired.append(token))
    timers.set(clock.now(), "before")
    timers.suspend()
    timers.set(clock.now(), "during")
    clock.Timers(lambda now, token: witnessed.set()).set(clock.now() + 0.01, None)
    await witnessed.wait()
    assert fired == []
    timers.resume()
    await eventually(lambda: fired == ["before", "during"])


async def test_a_timer_that_fails_does_not_stop_the_others():
    faults, fired = [], []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: faults.append(context))
    timers = clock.Timers(lambda now, divisor: fired.append(1 / divisor))
    timers.set(0, 0)
    timers.set(0, 1)
    await eventually(lambda: fired)
    assert len(faults) == 1
