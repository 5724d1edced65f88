"""Whether Python's garbage collector runs by itself."""

import gc


def collects():
    before = gc.get_stats()
    held = [[] for _ in range(2 * max(gc.get_threshold()[0], 50_000))]
    return len(held) > 0 and gc.get_stats() != before
