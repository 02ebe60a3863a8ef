"""The stages that run on Spark. Nothing here imports TensorFlow."""
