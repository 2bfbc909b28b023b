"""From files and URLs to a project."""
