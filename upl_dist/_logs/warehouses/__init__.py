"""Folders in which not every file is data: warehouses' tables, and Redshift's unloads."""
