"""Uses a trained model. Only the SavedModel export imports TensorFlow, and nothing Spark."""
