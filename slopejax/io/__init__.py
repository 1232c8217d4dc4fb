"""Configs in, results and checkpoints out."""
