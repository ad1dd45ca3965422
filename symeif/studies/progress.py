"""A progress bar that short studies and log files never see, and that leaves nothing behind."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

_PATIENCE = 1.0  # seconds before a bar appears


class _Display:
    """A file that shows its last line in a notebook. A widget would stay in the saved notebook as a broken output."""

    def __init__(self) -> None:
        self.handle = sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)

    def write(self, text: str) -> None:
        self.handle.update({"text/plain": text.strip()}, raw=True)

    def flush(self) -> None:
        pass


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def tracked(items: Iterable[T], done: int, total: int, wanted: bool | None) -> Iterator[T]:
    """`items`, counted from `done` to `total`. By default there is a bar only if someone is watching and waiting."""
    items, start = iter(items), time.monotonic()
    if wanted is None and (_in_notebook() or (sys.stderr and sys.stderr.isatty())):
        for item in items:
            yield item
            done += 1
            if wanted := time.monotonic() - start > _PATIENCE:
                break
    if wanted and done < total:
        from tqdm import tqdm

        place: dict[str, Any] = {"file": _Display(), "ncols": 80, "ascii": False} if _in_notebook() else {}
        with tqdm(desc="study", unit="cell", initial=done, total=total, leave=False, **place) as bar:
            for item in items:
                yield item
                bar.update()
    yield from items
