"""Starts the sweeps of random problems first, since they are the longest tests, and reports their outcomes."""


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.name.startswith("test_random_problems"))


def pytest_terminal_summary(terminalreporter):
    for report in terminalreporter.getreports("passed"):
        if outcomes := dict(getattr(report, "user_properties", ())).get("outcomes"):
            name, counts = outcomes
            terminalreporter.write_line(f"Sweep of {name}: " + ", ".join(f"{n} {kind}" for kind, n in counts.items()))
