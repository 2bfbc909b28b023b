"""Render: its tile specs, its transforms and its web service."""
