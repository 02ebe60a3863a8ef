"""Folders in which not every file is data: Delta and Iceberg tables, and Redshift's unloads."""
