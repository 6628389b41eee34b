"""Process the next batches on worker threads while the caller consumes the current one."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

THREAD_COUNT = 2


def map_prefetched[Item, Output](
    function: Callable[[Item], Output], items: Iterable[Item]
) -> Iterator[Output]:
    """Map `function` over `items` in order, with bounded memory. Arrow releases the GIL."""
    with ThreadPoolExecutor(THREAD_COUNT) as executor:
        yield from executor.map(function, items, buffersize=THREAD_COUNT)
