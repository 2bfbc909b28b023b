"""What all formats share: text, tables, units, safe writing and HTTP."""
