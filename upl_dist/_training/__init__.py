"""The stages that run on TensorFlow under Horovod. Nothing here imports Spark."""

import os

# TensorFlow reads these when it is imported; its start-up notices would bury our own messages.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
os.environ.setdefault("HOROVOD_LOG_LEVEL", "fatal")
