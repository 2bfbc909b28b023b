"""From a project to files, past one guard."""
