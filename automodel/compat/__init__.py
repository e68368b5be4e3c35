"""All that knows of an earlier release: old names, and old files turned into today's form on loading."""
