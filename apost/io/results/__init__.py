"""Writing fields, summaries and histories."""
