"""Runs a function on several real processes, over gloo on 127.0.0.1."""

import atexit
import multiprocessing
import os
import socket
import sys
import time
import traceback
from multiprocessing.connection import wait
from pathlib import Path

DEADLINE_SECONDS = 180
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "DS_ACCELERATOR": "cpu", "MASTER_ADDR": "127.0.0.1"}


class RankError(str):
    """The traceback of a rank that raised."""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def end_this_rank():
    """As Python would, but for its teardown: a thread of gloo that frees a tensor during that aborts the process."""
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(0)


def _rank_main(function, arguments, rank, world, port, pipe):
    if world > 1:
        place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": world, "LOCAL_WORLD_SIZE": world, "MASTER_PORT": port}
        os.environ.update({name: str(value) for name, value in place.items()})
    try:
        pipe.send(function(*arguments))
    except BaseException:
        pipe.send(RankError(traceback.format_exc()))
    # Stay until all ranks have answered: a rank that waits for this one must show as a hang.
    time.sleep(DEADLINE_SECONDS)


def launch(world, function, *arguments, may_fail=False, start_method="forkserver"):
    """Each rank's result. By default the ranks are forked from a server that has imported the libraries once."""
    tests = str(Path(__file__).parents[1])
    os.environ.update(ENVIRONMENT, PYTHONPATH=os.pathsep.join(filter(None, [tests, os.environ.get("PYTHONPATH")])))
    context = multiprocessing.get_context(start_method)
    context.set_forkserver_preload(["distributed.preload"])
    port, processes, pipes, results = free_port(), [], [], {}
    for rank in range(world):
        ours, theirs = context.Pipe()
        processes.append(context.Process(target=_rank_main, args=(function, arguments, rank, world, port, theirs)))
        processes[-1].start()
        theirs.close()
        pipes.append(ours)
    try:
        while len(results) < world:
            ready = wait([pipe for pipe in pipes if pipe not in results], DEADLINE_SECONDS)
            assert ready, f"a rank hangs; the others gave {list(results.values())}"
            for pipe in ready:
                results[pipe] = pipe.recv()
                assert may_fail or not isinstance(results[pipe], RankError), results[pipe]
    finally:
        for process in processes:
            process.kill()
            process.join()
    return [results[pipe] for pipe in pipes]
