"""A progress bar that short studies and log files never see."""

import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_PATIENCE = 1.0  # seconds before a bar appears


def tracked(items: Iterable[T], done: int, total: int, wanted: bool | None) -> Iterator[T]:
    """`items`, counted from `done` to `total`. By default there is a bar only if someone is watching and waiting."""
    items, start = iter(items), time.monotonic()
    if wanted is None and ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        for item in items:
            yield item
            done += 1
            if time.monotonic() - start > _PATIENCE:
                break
    elif not wanted:
        yield from items
        return
    if done < total:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without ipywidgets gets the text bar
            from tqdm.auto import tqdm
        with tqdm(desc="study", unit="cell", initial=done, total=total, leave=False) as bar:
            for item in items:
                yield item
                bar.update()
    yield from items
