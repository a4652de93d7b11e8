"""Text, LaTeX and plots."""
