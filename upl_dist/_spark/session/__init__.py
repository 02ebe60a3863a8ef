"""A Spark session, and what every job does with it."""
