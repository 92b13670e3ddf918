"""The output folder, and the CSV, JSON and netCDF files in it."""
