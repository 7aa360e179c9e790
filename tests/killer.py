"""Runs one `ismart` command again and again, and kills it at seeded points: between any two calls, or mid-write.

Usage: killer.py KILLS WORDS... The runs are forked, which saves importing torch for each.
"""

import os
import random
import signal
import sys

import torch._dynamo  # noqa: F401  (optimisers import it on first use)

from ismart_dist.cli import main


def die_after_calls(count):
    def watch(frame, event, argument):
        nonlocal count
        count -= event == "c_call" and "ismart_dist" in frame.f_code.co_filename
        if count < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.setprofile(watch)


def die_in_a_write(count, share):
    """Cuts the file that is being synced, as if only part of it had reached the disk."""

    def sync(descriptor):
        nonlocal count
        path = os.readlink(f"/proc/self/fd/{descriptor}")
        if (count := count - 1) < 0:
            size = os.path.getsize(path)
            if path.endswith(".partial"):
                os.truncate(path, int(share * size))
            else:
                os.write(descriptor, b'{"step": 1')
            os.kill(os.getpid(), signal.SIGKILL)

    os.fsync = sync


kills, rng = int(sys.argv[1]), random.Random(0)
for attempt in range(kills + 1):
    calls, syncs, share = rng.randrange(25_000), rng.randrange(9), rng.random()
    if (child := os.fork()) == 0:
        if attempt < kills:
            die_after_calls(calls) if attempt % 2 else die_in_a_write(syncs, share)
        os._exit(main(sys.argv[2:]))
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    print("killed" if code == -signal.SIGKILL else "ended", flush=True)
sys.exit(code)
