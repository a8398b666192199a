"""What is measured on a real surface: logs of its patterns, its states and its coupling."""
