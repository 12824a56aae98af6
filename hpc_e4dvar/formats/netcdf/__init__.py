"""netCDF files and the CF conventions."""
