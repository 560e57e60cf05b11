"""Read files as people save them, and score them in constant memory."""
