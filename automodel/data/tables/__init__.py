"""Tables as people save them: from the file to cells, to typed columns, to numbers."""
