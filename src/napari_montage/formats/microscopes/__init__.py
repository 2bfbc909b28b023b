"""What acquisition software writes: one module for each program."""
