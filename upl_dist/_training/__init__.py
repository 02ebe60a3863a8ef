"""The stages that run on TensorFlow under Horovod. Nothing here imports Spark."""

from upl_dist._console import quieten_tensorflow

quieten_tensorflow()
