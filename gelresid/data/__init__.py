"""The user's frame as typed columns, the rows in use, and how rows become units."""
