"""Processes that form one job on the loopback address."""

import socket
import subprocess


def free_port():
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        return spare.getsockname()[1]


def run_together(line, environments, statuses=(0, 0)):
    """What each wrote to standard error. They must end with these statuses."""
    tasks = [
        subprocess.Popen(line, env=environment, stderr=subprocess.PIPE, text=True)
        for environment in environments
    ]
    try:
        said = [task.communicate(timeout=300)[1] for task in tasks]
    finally:
        [task.kill() for task in tasks]
    assert [task.returncode for task in tasks] == list(statuses), said
    return said
