"""One small widget a task. Each is handed the hub, and redraws from it."""
