"""The built-in data sets, and users' tables and image folders."""
