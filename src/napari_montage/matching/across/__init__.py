"""Match one section to another."""
