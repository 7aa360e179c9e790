"""Runs `ismart` with gloo's workers behind all other threads of one core, as on a crowded host."""

import os
import sys
from pathlib import Path

from ismart_dist.cli import main
from ismart_dist.training import loop

connect = loop.connect


def connect_and_starve(*arguments):
    world, cores = connect(*arguments), sorted(os.sched_getaffinity(0))
    threads = {int(path.name): (path / "comm").read_text() for path in Path("/proc/self/task").iterdir()}
    workers = [thread for thread, name in threads.items() if "gloo_runloop" in name]
    assert workers, f"torch has renamed the threads that shutdown.py looks for: {threads}"
    for thread in threads:
        os.sched_setaffinity(thread, {cores[world.rank % len(cores)]})
    for thread in workers:
        os.sched_setscheduler(thread, os.SCHED_IDLE, os.sched_param(0))
    return world


loop.connect = connect_and_starve
sys.exit(main())
