"""Structure + scheme -> stage equations."""
