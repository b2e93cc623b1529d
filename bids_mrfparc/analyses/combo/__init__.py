"""Motor areas from task and spontaneous signal together (Fox 2016)."""
