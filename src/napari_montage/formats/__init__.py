"""Files in and out: one module a format, the reader beside the writer."""
