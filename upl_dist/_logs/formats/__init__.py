"""From bytes to tables: text, separated text, JSON, Parquet, ORC and frames in memory."""
