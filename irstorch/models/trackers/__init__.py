"""The designs for users who move, which carry a memory from frame to frame."""
