"""What a table's columns, times and units mean, whatever format it was read from."""
