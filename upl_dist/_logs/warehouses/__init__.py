"""Folders in which not every file is data: Delta, Iceberg and Hive tables, and Redshift's unloads."""
