"""How well neighbouring sections fit, by their pixels."""
