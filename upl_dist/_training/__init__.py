"""The stages that run on TensorFlow under Horovod. Nothing here imports Spark."""

from upl_dist._base.console import quieten_tensorflow

quieten_tensorflow()
