"""A file for each `type` of analysis, which owns its loop, checkpoint and findings."""
