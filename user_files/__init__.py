"""Files as people save them: text, tables, numbers, times, and the errors in them."""
