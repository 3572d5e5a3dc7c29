"""Running HiGHS, the classical reference, so that Ctrl-C and cancellation can stop it."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

_LOOK_SECONDS = 0.1


def run_highs(highs: Any, on_pause: Callable[[], None] = lambda: None) -> None:
    """`on_pause` is called often during branch and bound. What it raises ends the run.

    HiGHS swallows an exception from a callback, which is where Ctrl-C would land. So it runs on
    a thread of its own, where Python takes no signals.
    """
    raised: list[BaseException] = []

    def pause(event: Any) -> None:
        try:
            on_pause()
        except BaseException as error:
            raised.append(error)
        event.interrupt(bool(raised))

    highs.cbMipInterrupt.subscribe(pause)
    with ThreadPoolExecutor(1) as thread:
        try:
            running = thread.submit(contextvars.copy_context().run, highs.run)
            while not wait([running], _LOOK_SECONDS).done:
                pass  # a signal that the system gave to another thread does not end a wait
            running.result()
        except BaseException as error:
            raised.append(error)
    highs.cbMipInterrupt.unsubscribe(pause)
    if raised:
        raise raised[0]
