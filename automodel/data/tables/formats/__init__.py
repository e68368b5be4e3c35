"""The file formats of tables. Each reader turns bytes into sheets, and `sheets.py` picks the reader."""
