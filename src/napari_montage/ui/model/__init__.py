"""The state that all widgets follow."""
