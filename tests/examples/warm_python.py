"""A stand-in for the command `python`, for tests that need a process of its own and not another import of torch.

A server imports the libraries once. The command hands it its arguments, folder, environment and streams, and ends with
the status of the fork that ran them. What a library reads as it is imported, such as `HF_HOME`, stays the server's.
"""

import atexit
import gc
import json
import os
import runpy
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module

# None of the examples' own modules, which their scripts must find for themselves.
LIBRARIES = """
accelerate.commands.launch autodrop.callback datasets deepspeed.ops.op_builder.all_ops deepspeed.runtime.zero.stage3
evaluate functorch.compile matplotlib.figure sklearn.datasets torch._inductor.compile_fx
torch.distributed.checkpoint.state_dict torch.distributed.run torchvision transformers.models.resnet.modeling_resnet
transformers.pipelines transformers.trainer
"""


@cache
def warm_python():
    """The command's words. A script, `-m MODULE` or `-c CODE` follows them."""
    folder = tempfile.mkdtemp()
    address = os.path.join(folder, "socket")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        server = subprocess.Popen(
            [sys.executable, __file__, "--serve", str(listener.fileno())],
            env={**os.environ, "HF_HOME": os.path.join(folder, "home")},
            stdin=subprocess.PIPE,
            pass_fds=[listener.fileno()],
        )
    atexit.register(shutil.rmtree, folder)
    atexit.register(server.wait)
    atexit.register(server.kill)
    return sys.executable, __file__, address


def ask(address, arguments):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        socket.send_fds(connection, [b"."], [0, 1, 2])
        connection.sendall(json.dumps([arguments, os.getcwd(), dict(os.environ)]).encode() + b"\n")
        status = connection.recv(16)
    sys.exit(int(status) if status else "the server of warm_python has ended")


def serve(listener):
    del sys.path[0]
    for name in LIBRARIES.split():
        import_module(name)
    sys.stdout.flush()
    gc.freeze()  # or every collection in a fork would walk, and so copy, all of that
    # The input closes when the tests end, even by a kill.
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        caller, _ = listener.accept()
        if os.fork() == 0:
            listener.close()
            return answer(caller)
        caller.close()


def answer(caller):
    """Forks again, so that a crash has a status too, and a caller that is killed takes its run with it."""
    streams = socket.recv_fds(caller, 1, 3)[1]
    with caller.makefile("rb") as request:
        arguments, folder, environment = json.loads(request.readline())
    if (child := os.fork()) == 0:
        caller.close()
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        return run(*arguments)

    def kill_with_the_caller():
        with suppress(ProcessLookupError):  # the caller also leaves once it has the status
            caller.recv(1) or os.kill(child, signal.SIGKILL)

    threading.Thread(target=kill_with_the_caller, daemon=True).start()
    try:
        caller.sendall(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    finally:
        os._exit(0)


def run(first, *rest):
    if first == "-c":
        sys.path.insert(0, "")
        sys.argv = [first, *rest[1:]]
        exec(rest[0], {"__name__": "__main__"})
    elif first == "-m":
        sys.path.insert(0, os.getcwd())
        sys.argv = list(rest)
        sys.modules.pop(rest[0], None)
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    else:
        sys.path.insert(0, os.path.dirname(os.path.abspath(first)))
        sys.argv = [first, *rest]
        runpy.run_path(first, run_name="__main__")


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(socket.socket(fileno=int(sys.argv[2])))
    else:
        ask(sys.argv[1], sys.argv[2:])
