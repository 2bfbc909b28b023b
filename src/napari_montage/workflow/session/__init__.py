"""Work on a project by hand: edits, their history, autosaves, and what is on show."""
