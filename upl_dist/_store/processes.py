"""Tells whether the process that left a file behind is still running."""

import os
import socket

import psutil


def identify_machine() -> str:
    """Names the space within which a process id means something."""
    namespace = "/proc/self/ns/pid"
    inode = os.stat(namespace).st_ino if os.path.exists(namespace) else 0
    return f"{socket.gethostname()}/{psutil.boot_time()}/{inode}"


def has_ended(pid: int) -> bool:
    """Of a process on this machine."""
    try:
        return bool(psutil.Process(pid).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
