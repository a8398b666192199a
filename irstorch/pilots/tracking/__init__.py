"""Following a user from frame to frame."""
