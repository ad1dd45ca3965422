"""Leaves the tests in `slow_tests.txt` to `make sweep`, and counts the outcomes of the random problems there."""

from collections import Counter
from pathlib import Path

import pytest

# Cases that take about a second or more. Tests that are slow by design are marked where they stand.
SLOW = set(Path(__file__).with_name("slow_tests.txt").read_text("utf-8").splitlines())


def pytest_itemcollected(item):
    if item.nodeid.removeprefix("tests/") in SLOW:
        item.add_marker(pytest.mark.slow)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    found = {item.nodeid.removeprefix("tests/") for item in items}
    files = {name.partition("::")[0] for name in found} if not any("::" in arg for arg in config.args) else ()
    if stale := sorted(name for name in SLOW - found if name.partition("::")[0] in files):
        raise pytest.UsageError(f"slow_tests.txt lists tests that do not exist: {', '.join(stale)}")


def pytest_terminal_summary(terminalreporter):
    counts = Counter()
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        counts.update(dict(getattr(report, "user_properties", ())).get("outcomes", {}))
    if counts:
        outcomes = ", ".join(f"{n} {outcome}" for outcome, n in counts.most_common())
        terminalreporter.write_line(f"Answers to the sweep's random problems: {outcomes}")
