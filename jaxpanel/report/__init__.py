"""Plain frames to text, Markdown, LaTeX, HTML and CSV; and plots."""
