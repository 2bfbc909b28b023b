"""The `ImageSource` protocol, and a module for each place that pixels come from."""
